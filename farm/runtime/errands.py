"""Work that only looks at a run: replays, shots and visits. It writes nothing, and workers need not see the store.

Each errand carries its own start states and brings back its own answer. Errands are cut by the model's kind alone and
read in order, so no result depends on the executor.
"""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from farm.analysis.stationary import Side, Survey, groups_of
from farm.analysis.trajectories import Reel
from farm.arrays import Array
from farm.methods.grid import Grid
from farm.methods.replay import Cut, read_back, replay
from farm.methods.visits import Coordinate, count_outcomes, visit_basin, visit_stage
from farm.models.base import Gate, Model
from farm.runtime.driver import Driver
from farm.runtime.scheduler import Program, Together, Work
from farm.runtime.shipping import Shipped
from farm.runtime.tasks import Done, model_errors

Answer = TypeVar("Answer")


class _Cargo(NamedTuple):
    """A user's coordinate needs the same care in shipping as their model, so the two travel as one."""

    model: Model
    coordinate: Coordinate

    def prepare(self) -> None:
        self.model.prepare()


def _do(shipped: Shipped, errand: Callable[[_Cargo], Any], _first: int, _stop: int) -> Done:
    cargo, began = cast(_Cargo, shipped.get()), time.perf_counter()
    with model_errors():
        return Done(errand(cargo), time.perf_counter() - began, 0)


def _with_model(function: Callable[..., Answer], arguments: tuple[Any, ...], cargo: _Cargo) -> Answer:
    return function(cargo.model, *arguments)


def _with_coordinate(function: Callable[..., Answer], arguments: tuple[Any, ...], cargo: _Cargo) -> Answer:
    return function(cargo.model, cargo.coordinate, *arguments)


class Crew:
    """A model on the workers of a driver."""

    def __init__(self, driver: Driver, model: Model, travels: bool, coordinate: Coordinate = None) -> None:
        self.model, self._driver = model, driver
        self._shipped = Shipped(cast(Model, _Cargo(model, coordinate)), travels)

    def together(self, most: int) -> int:
        """How many trajectories go into one errand."""
        return 1 if self.model.costly else max(1, min(most, 2**22 // self.model.start.nbytes))

    def run(self, label: str, errands: Iterable[Callable[[_Cargo], Answer]], count: int) -> list[Answer]:
        """An errand is made only when a worker is ready for it."""
        answers: dict[int, Answer] = {}

        def one(number: int, errand: Callable[[_Cargo], Answer]) -> Program[None]:
            (answers[number],) = yield Work(label, partial(_do, self._shipped, errand))

        def every() -> Program[None]:
            yield Together(itertools.starmap(one, enumerate(errands)))

        self._driver.progress.expect(label, "tasks", count)
        self._driver.run(every())
        return [answers[number] for number in range(count)]


def _slices(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _whole(cuts: Iterable[Cut]) -> Cut:
    return Cut(*map(np.concatenate, zip(*cuts, strict=True)))


def replay_reels(crew: Crew, reels: Sequence[Reel], every: int) -> list[Cut]:
    parcels = [reel.parcels(crew.model.start.nbytes, crew.together(512)) for reel in reels]

    def errands() -> Iterator[Callable[[_Cargo], Cut]]:
        for reel, parts in zip(reels, parcels, strict=True):
            pieces = reel.pieces(every)
            for part in parts:
                yield partial(_with_model, replay, (pieces.part(part), reel.starts(part), reel.ends(part), reel.course))

    cuts = iter(crew.run("replay", errands(), sum(map(len, parcels))))
    return [_whole(itertools.islice(cuts, len(parts))) for parts in parcels]


def read_reel(model: Model | None, reel: Reel, every: int, state_bytes: int) -> Cut:
    """Stored frames need no workers."""
    (film, offsets), pieces = reel.film(), reel.pieces(every)
    parts = reel.parcels(state_bytes, len(offsets))
    return _whole(read_back(model, pieces.part(part), reel.starts(part), film, offsets[part]) for part in parts)


def fire_shots(crew: Crew, states: Array, keys: Array, trials: int, gate: Gate) -> Array:
    """(state, outcome): how many."""
    most = crew.together(2**14)
    parts = list(itertools.product(_slices(len(states), max(1, most // trials)), _slices(trials, most)))
    errands = (
        partial(_with_model, count_outcomes, (states[own], keys[own], shots.start, shots.stop, gate))
        for own, shots in parts
    )
    counts = np.zeros((len(states), 3), np.int64)
    for (own, _), found in zip(parts, crew.run("shooting", errands, len(parts)), strict=True):
        counts[own] += found
    return counts


def visit(crew: Crew, survey: Survey, grid: Grid, steps: int) -> Side:
    """Walk for `steps` from each checkpoint of the survey, and fire a trial from each of its points."""
    side, design, groups = Side(survey, grid), survey.genealogy.design, groups_of(grid)
    parts = list(map(survey.basin.part, _slices(len(survey.basin.key), crew.together(64))))
    walks = (
        partial(
            _with_coordinate,
            partial(
                visit_basin, crossed=survey.checkpoints(own, "walker_level") > 0, steps=steps, course=design.course
            ),
            (grid, survey.checkpoints(own, "walker_state"), own.key, own.family % groups),
        )
        for own in parts
    )
    side.add_basin(crew.run("basin visits", walks, len(parts)))
    for level, starts in enumerate(survey.stages):
        parts = list(map(starts.part, _slices(len(starts.key), crew.together(2048))))
        method = partial(visit_stage, gate=design.gate(level))
        trials = (
            partial(_with_coordinate, method, (grid, survey.points(level, own), own.key, own.family % groups))
            for own in parts
        )
        if parts:
            side.add_stage(level, crew.run(f"stage {level} visits", trials, len(parts)))
    return side
