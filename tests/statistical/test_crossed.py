"""Features crossed with each other and with the commands. Each pair works, or is refused with its reason."""

import csv
import json
import shutil
from unittest import mock

import numpy as np
import pytest
import tomli_w
from helpers import assert_same_bits
from marks import exhaustive

import farm
from farm.api.stored_model import from_workflow
from farm.cli import commands
from farm.runtime import tasks
from farm.sampling import stages
from farm.store.store import Store

pytestmark = pytest.mark.long

MODEL = {
    "use": "maier_stein",
    "starts": [[-1, 0], [-0.9, 0.1]],
    "in_a": "x < -0.7",
    "in_b": {"haut é": "x >= 0.7 and y > 0", "β": "x >= 0.7"},
}
LISTED = {"interfaces": [-0.7, -0.5, -0.3, -0.1, 0.2], "points": 3000, "trials": 3}
CASES = [
    ("ffs", {"prune": 0.5} | LISTED),
    ("bg", {"prune": 0.5, "deadline": 8, "keep": "frames"} | LISTED),
    ("rb", {"prune": True, "budget": 4e6}),
    exhaustive("ffs", {"prune": 0.3, "deadline": 8, "error": 0.1}),
    exhaustive("bg", {"prune": 0.5, "learn": True, "error": 0.1}),
    exhaustive("rb", {"prune": 0.5, "learn": True, "deadline": 8, "keep": "frames", "error": 0.1}),
]


def assert_agree(value, error, other, other_error):
    assert abs(value - other) < 3.5 * np.hypot(error, other_error) < 0.6 * other


def stopping_after(batches):
    """Tasks of which only so many get past the basin run."""
    left = iter(range(batches))

    def run_batch(shipped, stage, method, first, stop):
        path = stage.folder.path
        past_the_basin = path.parent.name.startswith("blocks") and path.name.startswith(("interface", "trees"))
        if past_the_basin and next(left, None) is None:
            raise farm.RunError("stopped")
        return tasks.run_batch(shipped, stage, method, first, stop)

    return mock.patch.object(stages, "run_batch", run_batch)


@pytest.mark.parametrize(("method", "sampling"), CASES, ids=lambda each: "-".join(each) if type(each) is dict else each)
def test_products_starts_and_pruning_through_every_command(method, sampling, tmp_path, monkeypatch, capsys):
    def command(*words):
        capsys.readouterr()
        commands.main([*words, "--json"], standalone_mode=False)
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    tables = {"seed": 1, "model": MODEL, "sampling": sampling | {"method": method}}
    (tmp_path / "w.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    deadline = sampling.get("deadline")
    assert command("run", "w.toml") == command("show", "w.zarr")
    assert command("status", "w.zarr")["state"] == "complete"
    result = farm.open("w.zarr")
    plain = farm.run(from_workflow("w.toml"), method="brute_force", deadline=deadline, error=0.04, seed=2)
    assert_agree(result.rate, result.rate_error, plain.rate, plain.rate_error)
    assert_agree(result.product_share[0], result.product_share_error[0], 0.5, 0.01)

    command("paths", "w.zarr", "--trajectories", "--count=20", "--out=paths.csv")
    with open("paths.csv", encoding="utf-8") as file:
        ends = {row["path"]: row for row in csv.DictReader(file)}.values()
    assert sum(float(row["weight"]) for row in ends) == pytest.approx(1)
    assert min(float(row["state_0"]) for row in ends) >= 0.7

    tree = farm.committors("w.zarr")
    level = int(tree.level.max()) - 1
    own = tree.isel(point=tree.level == level)
    drawn = own.isel(point=np.random.default_rng(1).choice(own.sizes["point"], 400, p=own.weight))
    shots = farm.shoot("w.zarr", drawn.state, trials=20, time=drawn.time.values if deadline else None).committor
    assert_agree(tree.committor_mean[level], tree.committor_mean_error[level], shots.mean(), shots.std() / 20)
    if deadline:
        with pytest.raises(farm.InputError, match="no stationary distribution"):
            farm.stationary("w.zarr")

    command("plan", "w.zarr", "--error=0.1", "--write=planned.toml")
    planned = command("run", "planned.toml")
    assert_agree(planned["rate"], planned["rate_error"], plain.rate, plain.rate_error)

    with stopping_after(2), pytest.raises(farm.RunError, match="stopped"):
        command("run", "w.toml", "--out=cut.zarr", "--workers=1", "--batch=500")
    if any(group.fit for group in Store("w.zarr").run_manifest().groups):
        # λ was refined from stored points, which a slim store lacks. So that is right too, but has other bits.
        shutil.copytree("cut.zarr", "slim.zarr")
        farm.slim("slim.zarr")
        slim = command("run", "w.toml", "--out=slim.zarr")
        assert_agree(slim["rate"], slim["rate_error"], plain.rate, plain.rate_error)
        command("run", "w.toml", "--out=cut.zarr")
    for store in ("cut.zarr", "w.zarr"):
        farm.slim(store)
        command("run", "w.toml", f"--out={store}")
        assert_same_bits(farm.open(store), result)
        with pytest.raises(farm.InputError, match="`farm slim` has dropped"):
            farm.paths(store)
