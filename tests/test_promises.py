"""What earlier releases made public, and the stores that they wrote. Add to these; never change or remove."""

import inspect
import json
import tarfile

import numpy as np
import pytest
from helpers import ROOT, batches_in

import farm
from farm.analysis.variables import VARIABLES
from farm.cli import commands
from farm.workflow.execution import Execution
from farm.workflow.files import read_workflow
from farm.workflow.running import carry_out, request_from
from farm.workflow.settings import Sampling


def public_interface():
    """A line for each name, with its arguments."""

    def described(name, thing):
        if inspect.ismodule(thing):
            return [line for each in thing.__all__ for line in described(f"{name}.{each}", getattr(thing, each))]
        if isinstance(thing, type) and issubclass(thing, Exception):
            return [f"{name}: exit status {thing.exit_status}"]
        return [f"{name}({', '.join(inspect.signature(thing).parameters)})"]

    def flags(command):
        return " ".join(sorted(each.opts[-1] for each in command.params if each.opts[-1].startswith("--")))

    return {
        *(line for name in farm.__all__ for line in described(f"farm.{name}", getattr(farm, name))),
        *described("farm.Reactions.from_sbml", farm.Reactions.from_sbml),
        *(
            f"command {name} {flags(command)}".strip()
            for name, command in commands.commands.items()
            if not command.hidden
        ),
        *(f"key sampling.{key}" for key in Sampling.model_fields),
        *(f"result {each.name}({', '.join(each.dims)})" for each in VARIABLES),
    }


def test_the_public_names_are_those_pinned():
    assert public_interface() == set((ROOT / "tests/public_names.txt").read_text().splitlines())


def assert_as_recorded(result, recorded):
    """The counts are exact. What is derived from them may differ in its last digits, with NumPy's version."""
    for name in ("fired", "successes", "crossings", "steps"):
        assert result[name].values.tolist() == recorded[name]
    for name in ("rate", "rate_error", "rate_interval", "flux", "p", "interfaces"):
        np.testing.assert_allclose(result[name], recorded[name], rtol=1e-9)


@pytest.mark.parametrize("name", ["ffs", "bg", "rb", "planned"])
@pytest.mark.parametrize("archive", sorted((ROOT / "tests/stores").glob("*.tar.xz")), ids=lambda path: path.name)
def test_old_stores_open_and_resume(archive, name, tmp_path):
    with tarfile.open(archive) as files:
        files.extractall(tmp_path, **{"filter": "data"} if hasattr(tarfile, "data_filter") else {})
    recorded, finished = json.loads((tmp_path / f"{name}.json").read_text()), tmp_path / f"{name}_finished.zarr"
    assert_as_recorded(farm.open(finished), recorded)
    assert farm.paths(finished).arrivals > 0
    assert not farm.open(tmp_path / f"{name}_unfinished.zarr").complete
    for store in (finished, tmp_path / f"{name}_unfinished.zarr"):
        before, request = batches_in(store), request_from(read_workflow(tmp_path / f"{name}.toml"), travels=False)
        assert_as_recorded(carry_out(request, Execution(store)), recorded)
        assert before
        assert before.items() <= batches_in(store).items()


def test_a_store_holds_no_pickles_and_cannot_smuggle_objects(tmp_path):
    from farm.store import nodes

    farm.run(farm.maier_stein(), interfaces=[-0.7, -0.5], out=tmp_path, seed=1)
    names = {file.name for file in tmp_path.rglob("*") if file.is_file()}
    assert {name for name in names if name.strip("0.") and name not in ("zarr.json", "lock", "c")} == set()
    with pytest.raises(farm.RunError, match="Python objects"):
        nodes.read(tmp_path, {"dtype": "'|O'", "shape": [1]})
