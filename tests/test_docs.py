"""The examples in the manual run, and its links lead somewhere."""

import re
import tomllib

import pytest
from helpers import ROOT
from marks import needs

from farm.workflow.files import read_workflow
from farm.workflow.settings import Sampling, sampling_from

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = {"gromacs": "gmx"}
"""By page, the program from conda-forge that its examples need."""
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def with_its_needs(page):
    program = PROGRAMS.get(page.stem)
    return pytest.param(page, marks=[pytest.mark.engines, needs(program)] if program else [], id=page.name)


@pytest.mark.long
@pytest.mark.parametrize("page", [with_its_needs(page) for page in PAGES if blocks(page, "python")])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    if page.stem in ("openmm", "lammps"):
        pytest.importorskip(page.stem, reason=f"needs the {page.stem} extra")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, f"<{page.name}>", "exec"), names)
    assert "farm" in names


@each_page
def test_the_toml_examples_and_the_links(page):
    for tables in map(tomllib.loads, blocks(page, "toml")):
        if "interfaces" in tables.get("sampling", {}):
            sampling_from(tables["sampling"])
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page_and_the_manual_every_key():
    assert [page.name for page in PAGES[2:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []
    assert [key for key in Sampling.model_fields if f"| `{key}` |" not in (ROOT / "docs/workflow.md").read_text()] == []


@pytest.mark.parametrize(
    "path", sorted((ROOT / "workflows").rglob("*.toml")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_the_ready_workflows_are_valid(path):
    workflow = read_workflow(path, also=("study",))
    assert len(workflow.sampling.levels) >= 2 or "in_b" in workflow.tables["model"] or workflow.sampling.placing
