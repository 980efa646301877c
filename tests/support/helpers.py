"""What several test files share."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import xarray as xr
from reference import MAIER_STEIN

from farm.errors import Damaged
from farm.store import batches, groups, packs

ROOT = Path(__file__).parents[2]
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
    """Each batch, packed or not, with when it was written. The run may be going on."""
    found = {}
    for unit in (path for runs in ("", "runs/*/") for path in Path(store).glob(f"{runs}blocks_*")):
        place = unit.relative_to(store)
        # In this order, a batch that is being packed is seen at least once.
        with suppress(OSError):
            for path in [*unit.glob("*/batch_*"), *unit.glob("*/tasks/batch_*")]:
                with suppress(Damaged, OSError):
                    written = (groups if path.is_dir() else batches).read(path).written
                    found[place / path.relative_to(unit).parts[0] / path.name] = written
        for path in unit.glob("*/all"):
            with suppress(Damaged, OSError):
                for stage, entries in packs.Pack(path).stages.items():
                    found |= {place / stage / name: entry["written"] for name, entry in entries.items()}
    return found


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
