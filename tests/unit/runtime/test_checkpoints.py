"""A task that is cut goes on from its checkpoint, and the bits do not depend on where it was cut."""

import numpy as np
import pytest
from helpers import assert_same_bits
from marks import exhaustive

import farm
from farm.models import checks, replay_log
from farm.models.engine import Reseeding
from farm.sampling import stages
from farm.store import checkpoints

SETTINGS = {"interfaces": [1, 2, 2.8], "points": 12, "trials": 3, "seed": 1, "workers": 1, "batch": 12}


def stepping(state, rng):
    state[0] = 0.9 * state[0] + 0.6 * rng.normal() + 0.1 * (rng.integers(0, 3, dtype=np.int32) - 1)
    return 0.5 + rng.random()


def compiled():
    return farm.Stepper(stepping, start=[0.0], order="state[0]")


def objects(**states):
    def step(state, rng, t):
        state["x"] = 0.9 * state["x"] + 0.6 * rng.normal() + 0.01 * np.sin(t)
        return 1.0

    return farm.Stepper(step, start={"x": 0.0}, order=lambda state: state["x"], **states)


def plain():
    def step(state, rng):
        state["x"] = state["x"] * 0.9 + 0.6 * rng.normal() + 0.1 * (rng.integers(0, 3, dtype=np.int32) - 1)
        return 0.5 + rng.random()

    return farm.Stepper(step, start={"x": 0.0}, order=lambda state: state["x"])


class Autoregression:
    def begin(self, state, key):
        self.x, self.rng = float(state[0]), np.random.default_rng(key)
        return self.x

    def advance(self):
        self.x = 0.9 * self.x + 0.6 * self.rng.normal()
        return self.x, 1.0

    def state(self):
        return np.array([self.x])


def engine(**states):
    return farm.EngineModel(Autoregression, start=[0.0], **states)


class OutOfTime(BaseException):
    pass


@pytest.fixture
def short_lives(monkeypatch):
    """Each attempt at a task dies just after one of its first few saves. Gives the stages in which any died."""

    def save_and_die(self, pause):
        save(self, pause)
        if luck.random() < 0.4:
            raise OutOfTime

    def again_and_again(shipped, stage, *task):
        while True:
            try:
                return run_batch(shipped, stage, *task)
            except OutOfTime:
                cut.append(stage.name)

    cut, luck, save, run_batch = [], np.random.default_rng(1), checkpoints.Checkpoint.save, stages.run_batch

    def begin(every):
        monkeypatch.setattr(replay_log, "_TICK", -1)
        monkeypatch.setattr(checkpoints.Checkpoint, "keep", lambda *notes: (keep(*notes), luck.random() < 1 / every)[1])
        monkeypatch.setattr(checkpoints.Checkpoint, "save", save_and_die)
        monkeypatch.setattr(stages, "run_batch", again_and_again)
        return cut

    keep = checkpoints.Checkpoint.keep
    return begin


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "more"),
    [
        (plain, {}),
        exhaustive(plain, {"method": "bg", "keep": "frames"}),
        (objects, {"deadline": 60}),
        exhaustive(compiled, {"method": "rb"}),
        (engine, {}),
        (lambda: engine(in_b="state[0] > 2.8"), {"method": "bg", "interfaces": [1, 2], "keep": "frames"}),
        exhaustive(engine, {"interfaces": {"from": 1, "to": 2.8}}),
        exhaustive(engine, {"deadline": 60, "method": "rb"}),
    ],
)
def test_the_bits_are_the_same_wherever_tasks_are_cut(make, more, short_lives, tmp_path, monkeypatch):
    expected = farm.run(make(), out=tmp_path / "whole", **SETTINGS | more)
    monkeypatch.setattr(checks, "_SLOW_STEP", 0)
    cut = short_lives(every=5 if isinstance(make(), farm.EngineModel) else 25)
    assert_same_bits(farm.run(make(), out=tmp_path / "cut", **SETTINGS | more), expected)
    kinds = {name.split("_")[0] for name in cut}
    assert kinds & {"round", "window"}
    assert kinds & {"trees", "interface"}
    found, whole = (farm.paths(tmp_path / name, model=make(), trajectories=True) for name in ("cut", "whole"))
    assert_same_bits(found, whole)
    assert not list(tmp_path.rglob("checkpoint_*"))


@pytest.mark.parametrize("damaged", [False, True])
def test_a_later_driver_goes_on_inside_the_tasks_of_an_earlier_one(damaged, tmp_path, monkeypatch):
    def dying(self, pause):
        save(self, pause)
        saved.append("trees" in self._file.parts)
        if sum(saved) == 10:
            raise OutOfTime

    def counting(self):
        steps.append(1)
        return advance(self)

    settings, steps, saved = SETTINGS | {"method": "bg", "out": tmp_path}, [], []
    expected, save, advance = (
        farm.run(engine(), **settings | {"out": None}),
        checkpoints.Checkpoint.save,
        Reseeding.advance,
    )
    with monkeypatch.context() as patch, pytest.raises(farm.RunError, match="OutOfTime"):  # noqa: PT012
        patch.setattr(replay_log, "_TICK", -1)
        patch.setattr(checkpoints, "FIRST_SAVE", 0)
        patch.setattr(checkpoints.Checkpoint, "save", dying)
        farm.run(engine(), **settings)
    (file,) = tmp_path.rglob("checkpoint_*")
    if damaged:
        file.write_bytes(bytes(8) + file.read_bytes()[8:])
    (model := engine()).prepare()
    monkeypatch.setenv("FARM_SAME_MODEL", "1")  # the check of the model takes steps too
    monkeypatch.setattr(Reseeding, "advance", counting)
    assert_same_bits(farm.run(model, **settings | {"batch": 5}), expected)
    in_trees = int(expected.steps - expected.basin_steps - expected.equilibration * expected.walkers)
    assert len(steps) == in_trees if damaged else len(steps) < in_trees - 8


@pytest.mark.long
def test_legs_leave_the_dynamics_as_they_are():
    """Each leg has noise of its own, so the spread after many is that of the stationary process."""
    ends = farm.simulate(engine(), time=64, samples=5, runs=2000, seed=1, workers=1).state.values[:, 3:, 0]
    variance = 0.36 / (1 - 0.81)
    assert abs(ends[:, 1].var() / variance - 1) < 4 * np.sqrt(2 / len(ends))
    assert abs(np.corrcoef(ends.T)[0, 1] - 0.9**16) < 4 / np.sqrt(len(ends))
