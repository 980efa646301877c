"""Every notebook runs from top to bottom."""

import shutil

import pytest
from helpers import ROOT


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", sorted(path.name for path in ROOT.glob("notebooks/*.ipynb")))
def test_the_notebook_runs(name, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    for folder in ("notebooks", "workflows"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.zarr"))
    notebook = nbformat.read(tmp_path / "notebooks" / name, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path / "notebooks"), timeout=500, kernel_name="python3")
    nbformat.write(notebook, tmp_path / name)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any("Traceback" in output.get("text", "") for output in outputs)
