"""All that a user's program may rely on, as lines of text. Run this file to print them."""

import inspect
import itertools
import operator
import tempfile
from pathlib import Path

from helpers import write_workflow

import farm
from farm.api import check, status
from farm.cli import commands
from farm.config import cluster_keys, starters
from farm.config.files import read_workflow
from farm.config.models import BUILT_IN, built_in
from farm.config.settings import Sampling
from farm.engines.molecular import Frame
from farm.engines.program.engine import PLACEHOLDER
from farm.notices import registry
from farm.results.variables import BOX_VARIABLES, OUTCOME_VARIABLES, STUDY_VARIABLES, VARIABLES

METHODS = "Reactions.from_sbml Program.file OpenMM.atoms LAMMPS.atoms LAMMPS.frame GROMACS.atoms GROMACS.gro ASE.atoms"


def _described(name, thing):
    if isinstance(thing, type) and issubclass(thing, Exception):
        return [f"{name}: exit status {thing.exit_status}"]
    return [f"{name}({', '.join(inspect.signature(thing).parameters)})"]


def public_callables():
    """Every public function, class and method, by the name that a user writes."""
    found = {}
    for name in farm.__all__:
        if inspect.ismodule(thing := getattr(farm, name)):
            found |= {f"farm.{name}.{each}": getattr(thing, each) for each in thing.__all__}
        else:
            found[f"farm.{name}"] = thing
    return found | {f"farm.{name}": operator.attrgetter(name)(farm) for name in METHODS.split()}


def _python():
    for name, thing in public_callables().items():
        yield from _described(name, thing)
    yield from _described("frame", Frame)
    yield from (f"frame {name}" for name in dir(Frame) if name.startswith("to_"))
    yield f"placeholders {PLACEHOLDER.pattern}"


def _commands():
    for name, command in commands.commands.items():
        flags = sorted(each.opts[-1] for each in command.params if each.opts[-1].startswith("--"))
        if not command.hidden:
            yield " ".join(["command", name, *flags])
    yield from (f"starter {kind}" for kind in starters.kinds())


def _keys():
    yield from (f"key sampling.{key}" for key in Sampling.model_fields)
    for name in BUILT_IN:
        yield from _described(f"model {name}", built_in(name))
    yield from (f"key farm.{key}" for key in cluster_keys.OURS)
    yield from (f"key jobqueue.*.{key}" for key in (*cluster_keys.JOB, *cluster_keys.WORKER))
    yield from (f"key jobqueue.{system}.{key}" for system, keys in cluster_keys.BY_SYSTEM.items() for key in keys)


def _results(folder):
    yield from (
        f"result {each.name}({', '.join(each.dims)})"
        for each in itertools.chain(VARIABLES, BOX_VARIABLES, *OUTCOME_VARIABLES.values())
    )
    yield from (f"warning {code}" for code in registry())
    yield from (f"study {each.name}" for each in STUDY_VARIABLES)
    model, out, keys = farm.maier_stein(), folder / "run", {"interfaces": [-0.7, -0.3, 0.7], "trials": 10, "seed": 1}
    yield from (f"result attribute {name}" for name in farm.run(model, out=out, **keys).attrs)
    paths = farm.paths(out, count=5, trajectories=True, model=model)
    for function, dataset in {
        "simulate": farm.simulate(model, time=1),
        "plan": farm.plan(out),
        "paths": paths,
        "path_average": farm.path_average(paths, paths.duration),
        "path_density": farm.path_density(paths),
        "points": farm.points(out, interface=1),
        "rate_matrix": farm.rate_matrix(model, {"left": "x < -0.9", "right": "x > 0.9"}, error=0.2, seed=1),
        "sensitivity": farm.sensitivity(out, model=farm.maier_stein, parameters=["alpha"]),
        "committors": farm.committors(out),
        "shoot": farm.shoot(out, [0, 0], model=model),
        "stationary": farm.stationary(out, trials=50, model=model),
    }.items():
        yield from (f"{function} {name}({', '.join(each.dims)})" for name, each in dataset.variables.items())
        yield from (f"{function} attribute {name}" for name in dataset.attrs)
    yield from (f"status {key}" for key in status.status(out))
    yield from (f"cancel {key}" for key in status.cancel(out))
    yield from (f"check {each.name}" for each in check.check(read_workflow(write_workflow(folder))))


def public_interface(folder):
    return {*_python(), *_commands(), *_keys(), *_results(folder)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print("\n".join(sorted(public_interface(Path(folder)))))
