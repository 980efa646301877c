"""Every notebook runs from top to bottom, and is saved with its outputs.

`python tests/docs/test_notebooks.py` runs them, and saves them afresh.
"""

import re
import tempfile

import nbclient
import nbformat
import pytest
from helpers import ROOT

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)


def executed(path):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=500, record_timing=False, coalesce_streams=True)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def shown(notebook):
    """For each cell of code, the kinds of thing that it shows. Standard error is left out: it depends on the load."""
    return [
        sorted({kind for output in cell.outputs for kind in output.get("data", [output.get("name")])} - {"stderr"})
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


@pytest.mark.long
@each_notebook
def test_the_notebook_runs_and_shows_what_was_saved(path):
    notebook = executed(path)
    assert "Traceback" not in nbformat.writes(notebook)
    assert shown(notebook) == shown(nbformat.read(path, as_version=4))


@each_notebook
def test_the_notebook_is_saved_small_and_clean_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert [output for output in outputs if output.output_type == "error" or output.get("name") == "stderr"] == []
    text = "\n".join(output.get("text") or output.data["text/plain"] for output in outputs)
    assert not re.search(r"(?<!\w)/\w+/|://|[\r\x1b]", text), "a path, an address or a progress bar"
    assert path.stat().st_size < 300_000


if __name__ == "__main__":
    for each in NOTEBOOKS:
        nbformat.write(executed(each), each)
