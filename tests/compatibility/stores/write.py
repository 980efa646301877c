"""Writes the archive of stores for this version's format. Run it once, when FORMAT has been raised."""

import json
import sys
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import farm
from farm.api.execution import Execution
from farm.api.run import carry_out, request_from
from farm.api.study import study_from
from farm.config.files import read_workflow
from farm.results.datasets import as_json
from farm.runtime import tasks
from farm.sampling import stages
from farm.store.store import FORMAT

MODELS = """\
import farm


def drift(state):
    return (state[0] - state[0] ** 3,)


def hop(state, rng):
    state[0] = state[0] + 1 if rng.random() < 0.35 else max(state[0] - 1, 0)
    return 1.0


def height(state):
    return state[0]


def grow(state, rng):
    state["cells"] = [*state["cells"], rng.random()] if rng.random() < 0.35 else state["cells"][1:]
    return 1.0


colony = farm.Stepper(grow, start={"cells": []}, order=lambda state: len(state["cells"]))
field = farm.SDE(lambda u: u - u * u * u, noise=0.4, dt=0.05, start=[[-1, -1], [-1, -1]], order=lambda u: u[0, 0])
well = farm.SDE(drift, noise=0.4, dt=0.02, start=-1, order=height)
ladder = farm.Stepper(hop, start=[0], order=height)
"""
WELL = 'use = "maier_stein"\n\n[sampling]\ninterfaces = [-0.7, -0.45, -0.2]\npoints = 50\n'
NETWORK = 'reactions = { "-> X" = 4, "X ->" = 1 }\nstart = { X = 3 }\norder = { X = 1 }\n'
WORKFLOWS = {
    "ffs": WELL.replace("maier_stein", "model.py:well") + "blocks = 2",
    "bg": WELL + 'method = "bg"\ntrials = [6, 2.5]',
    "rb": WELL + 'method = "rb"\ntrials = 6',
    "planned": 'use = "maier_stein"\n\n[sampling]\ninterfaces = { from = -0.7, to = -0.2 }\nerror = 0.15',
    "reactions": NETWORK + '\n[sampling]\ninterfaces = [5, 7, 9]\npoints = 50\nkeep = "frames"',
    "stepper": 'use = "model.py:ladder"\n\n[sampling]\ninterfaces = [1, 3, 5]\npoints = 50',
    "study": WELL + '\n[study]\nmethod = ["brute_force", "ffs"]\nepsilon = [0.4]',
    "products": 'use = "maier_stein"\nin_a = "x < -0.7"\nin_b = { up = "x > -0.2 and y > 0", down = "x > -0.2" }\n\n'
    "[sampling]\ninterfaces = [-0.65, -0.45]\npoints = 50\nlearn = false",
    "objects": 'use = "model.py:colony"\n\n[sampling]\ninterfaces = [1, 3, 5]\npoints = 50',
    "field": WELL.replace("maier_stein", "model.py:field") + "learn = false",
    "deadline": 'use = "model.py:ladder"\n\n[sampling]\ninterfaces = [1, 3, 5]\npoints = 50\ndeadline = 40',
    "pruned": WELL.replace("-0.45", "-0.6, -0.5, -0.35") + "prune = 0.5",
    "learned": 'use = "maier_stein"\n\n[sampling]\ninterfaces = { from = -0.7, to = 0.2 }\nlearn = true\npoints = 50',
}


def run(workflow, out, batch):
    source = read_workflow(workflow, also=("study",))
    asked = (study_from if "study" in source.tables else request_from)(source, travels=False)
    return carry_out(asked, Execution(out, workers=1, batch=batch))


def stopping_midway(shipped, stage, method, first, stop):
    path = stage.folder.path
    if path.parent.name.startswith("blocks") and (
        path.name == "interface_0002" or (path.name in ("trees", "interface_0001") and first)
    ):
        raise farm.RunError("stopped")
    return tasks.run_batch(shipped, stage, method, first, stop)


def anonymous(entry):
    entry.uid, entry.gid, entry.uname, entry.gname, entry.mtime = 0, 0, "", "", 0
    return entry


def write(folder, archive):
    (folder / "model.py").write_text(MODELS)
    for name, text in WORKFLOWS.items():
        (workflow := folder / f"{name}.toml").write_text(f"seed = 1\n\n[model]\n{text}\n")
        result = run(workflow, folder / f"{name}_finished.zarr", 10**6)
        (folder / f"{name}.json").write_text(json.dumps(as_json(result)))
        with mock.patch.object(stages, "run_batch", stopping_midway), suppress(farm.RunError):
            run(workflow, folder / f"{name}_unfinished.zarr", 10**6 if name == "planned" else 30)
    with tarfile.open(archive, "x:xz") as files:
        for path in sorted(folder.iterdir()):
            files.add(path, path.name, filter=anonymous)


if __name__ == "__main__":
    archive = Path(__file__).with_name(f"format_{FORMAT}.tar.xz")
    if archive.exists():
        sys.exit(f"{archive} exists, and stores that were released are never rewritten.")
    with tempfile.TemporaryDirectory() as folder, mock.patch("socket.gethostname", return_value="somewhere"):
        write(Path(folder), archive)
