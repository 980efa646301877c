"""What several test files share."""

import json
import subprocess
import sys
import time
from pathlib import Path

import xarray as xr
from reference import MAIER_STEIN

ROOT = Path(__file__).parents[1]
FARM = [sys.executable, "-m", "farm"]
SMALL = {"interfaces": MAIER_STEIN["interfaces"], "points": 500, "trials": 3, "seed": 1}

MODEL_FILE = """\
import farm

ALPHA = 6.67

def pull(x):
    return x - x**3

def drift(state):
    x, y = state
    return pull(x) - ALPHA * x * y**2, -2 * y * (1 + x**2)

model = farm.SDE(drift, noise=0.1**0.5, dt=0.02, start=(-1, 0), order=lambda state: state[0])
"""


def write_workflow(folder, use="maier_stein", name="workflow.toml", **sampling):
    keys = {key: value for key, value in (SMALL | sampling).items() if value is not None}
    lines = [f"seed = {keys.pop('seed')}"] if "seed" in keys else []
    lines += [
        "[model]",
        f'use = "{use}"',
        "[sampling]",
        *(f"{key} = {json.dumps(value)}" for key, value in keys.items()),
    ]
    (folder / name).write_text("\n".join(lines) + "\n")
    return folder / name


def farm_command(*arguments, cwd=None, status=0, timeout=300, **options):
    """Run the real command, and check its exit status and that it shows no traceback."""
    done = subprocess.run(
        [*FARM, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def farm_json(*arguments, **options):
    return json.loads(farm_command(*arguments, "--json", **options).stdout)


def assert_same_bits(result, other):
    xr.testing.assert_identical(result, other)


def batches_in(store):
    """Each batch's folder, with when it was written."""
    found = (path for runs in ("", "runs/*/") for path in Path(store).glob(f"{runs}blocks_*/*/batch_*"))
    return {path.relative_to(store): path.stat().st_mtime_ns for path in found}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
