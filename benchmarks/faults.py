"""Kills and flipped bits, at seeded random instants and places. Each run must end in the same bits, or a clear error.

python benchmarks/faults.py [COUNT] does COUNT of each, 200 by default. The instants depend on the machine's speed too.
"""

import collections
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import farm
from farm.models import replay_log
from farm.sampling import stages
from farm.store import checkpoints, packs


def step(state, rng):
    state["x"] = 0.8 * state["x"] + rng.normal()
    return 1.0


WELL = {"interfaces": [-0.7, -0.6, -0.5, -0.4, -0.3], "points": 1500, "trials": 3, "batch": 1500}
SERIAL = {"interfaces": [1, 2, 3, 4], "points": 30, "trials": 3, "batch": 30}
CASES = [
    (farm.maier_stein(), WELL),
    (farm.maier_stein(), WELL | {"method": "rb", "batch": 500}),
    (farm.maier_stein(), WELL | {"keep": "tallies"}),
    (farm.Stepper(step, start={"x": 0.0}, order=lambda state: state["x"]), SERIAL),
    (farm.Stepper(step, start={"x": 0.0}, order=lambda state: state["x"]), SERIAL | {"method": "bg", "trials": 2}),
]


def outcome(case, out):
    model, settings = case
    result = farm.run(model, out=out, seed=1, workers=1, **settings)
    return [result, farm.open(out), *([] if "keep" in settings else [farm.paths(out, count=200)])]


def started(case, out):
    """A process that runs the case. It is forked, so that it has nothing to import or compile."""
    if not (child := os.fork()):
        try:
            farm.run(case[0], out=out, seed=1, workers=2, **case[1])
        except farm.FarmError:
            os._exit(1)
        except BaseException as error:
            print(f"Not a clear error: {error!r}", flush=True)
            os._exit(2)
        os._exit(0)
    return child


def flip(out, rng):
    files = [path for path in sorted(out.rglob("*")) if path.is_file() and path.stat().st_size]
    # Drafts are read by nobody until they are in the store, and then they can be hit.
    files = [path for path in files if "scratch" not in path.parts]
    sizes = np.array([path.stat().st_size for path in files]) ** 0.5
    path = files[rng.choice(len(files), p=sizes / sizes.sum())]
    with path.open("r+b") as file:
        file.seek(place := rng.integers(path.stat().st_size))
        byte = file.read(1)[0]
        file.seek(place)
        file.write(bytes([byte ^ 1 << int(rng.integers(8))]))
    kinds = {"checkpoint_": "a checkpoint", "/tasks/batch_": "a batch", "/all/": "a pack", "/summary/": "a summary"}
    return next((kind for part, kind in kinds.items() if part in str(path)), "other metadata or the result")


def doing(out):
    scratch = list(out.glob("driver/files/scratch/*/*"))
    if any(path.name in ("state", "walker_key", "trial_parent", "trial_stage") for path in scratch):
        return "while packing"
    return "with a checkpoint" if any(out.rglob("checkpoint_*")) else "elsewhere"


def one_fault(kind, case, expected, seconds, out, rng):
    child = started(case, out)
    while kind == "flip" and not (out / "zarr.json").exists():
        time.sleep(0.001)
    time.sleep(rng.random() * seconds)
    os.kill(child, signal.SIGSTOP)
    os.waitid(os.P_PID, child, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
    where = doing(out) if kind == "kill" else f"in {flip(out, rng)}"
    os.kill(child, signal.SIGKILL if kind == "kill" or rng.random() < 0.3 else signal.SIGCONT)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status == 2:
        return where, "A TRACEBACK"
    for _ in range(2):
        try:
            found = outcome(case, out)
        except farm.FarmError as error:
            status, said = 1, error
        else:
            same = all(map(xr.Dataset.identical, found, expected))
            return (
                where,
                "OTHER BITS" if not same else "a clear error, then the same bits" if status == 1 else "the same bits",
            )
    return where, f"a clear error that stays: {said}"


def main(count):
    # Small runs must still have checkpoints, several chunks to a pack, and packing beside the later stages.
    replay_log._TICK, checkpoints.FIRST_SAVE, packs.CHUNK_BYTES, stages._FEW_FILES, stages._FEW_BYTES = (
        0.002,
        0,
        2**15,
        0,
        0,
    )
    rng, seen, known = np.random.default_rng(1), collections.Counter(), []
    with tempfile.TemporaryDirectory() as folder, open(os.devnull, "w") as sys.stderr:
        for number, case in enumerate(CASES):
            expected, began = outcome(case, Path(folder, f"whole{number}")), time.perf_counter()
            os.waitpid(started(case, Path(folder, f"timed{number}")), 0)
            known.append((case, expected, time.perf_counter() - began))
        for kind in ("kill", "flip"):
            for number in range(count):
                with tempfile.TemporaryDirectory() as out:
                    seen[(kind, *one_fault(kind, *known[number % len(CASES)], Path(out), rng))] += 1
    for (kind, where, end), times in sorted(seen.items()):
        print(f"{times:4} {kind}s {where}: {end}")
    return any(end.isupper() for _, _, end in seen)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 200))
