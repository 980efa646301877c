"""The examples in the manual run, and its links lead somewhere."""

import re
import tomllib

import pytest
from helpers import ROOT
from marks import needs

from farm.config.files import read_workflow
from farm.config.parameters import in_table, sampling_with
from farm.config.settings import Sampling

MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
WITH_PYTHON = [page for page in PAGES if "```python" in page.read_text() and page.parent.name != "tutorials"]
"""The tutorials have a test of their own."""
PROGRAMS = {"gromacs": "gmx"}
"""By page, the program from conda-forge that its examples need."""
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def with_its_needs(page):
    program = PROGRAMS.get(page.stem)
    return pytest.param(page, marks=[pytest.mark.engines, needs(program)] if program else [], id=page.name)


@pytest.mark.long
@pytest.mark.parametrize("page", [with_its_needs(page) for page in WITH_PYTHON])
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
            sampling_with(tables["sampling"], in_table(tables.get("model", {})))
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_index_lists_every_page():
    index = ROOT / "docs/index.md"
    listed = re.findall(r"^- \[.+?\]\((.+?)\)", index.read_text(), re.M)
    pages = [*PAGES, *(ROOT / "notebooks").glob("*.ipynb")]
    assert sorted((index.parent / each).resolve() for each in [*listed, index]) == sorted(pages)


def test_the_manual_lists_every_key():
    assert [key for key in Sampling.model_fields if f"| `{key}` |" not in (ROOT / "docs/workflow.md").read_text()] == []


@pytest.mark.parametrize(
    "path", sorted((ROOT / "workflows").rglob("*.toml")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_the_ready_workflows_are_valid(path):
    workflow = read_workflow(path, also=("study",))
    assert len(workflow.sampling.levels) >= 2 or "in_b" in workflow.tables["model"] or workflow.sampling.placing
