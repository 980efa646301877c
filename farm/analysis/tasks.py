"""Work that only looks at a run: replays, shots and visits. It writes nothing, and workers need not see the store.

Each task carries its own start states and brings back its own answer. Tasks whose answers are added up as floats are
cut by the model's kind alone and read in order, so no result depends on the executor or the clock.
"""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from farm.adaptation.effort import effort_of
from farm.analysis.grid import Grid
from farm.analysis.replay import PieceFrames, read_back, replay
from farm.analysis.stationary import Launches, Side, groups_of
from farm.analysis.trajectories import StoredPieces
from farm.analysis.visits import Coordinate, count_outcomes, visit_basin, visit_stage
from farm.arrays import Array
from farm.kernels.score import TrialBounds
from farm.models.base import Model
from farm.models.checks import is_slow
from farm.runtime.driver import Driver
from farm.runtime.scheduler import Routine, Together, Work
from farm.runtime.shipping import Shipped
from farm.runtime.tasks import Done, model_errors

Answer = TypeVar("Answer")


class _Shipment(NamedTuple):
    """A user's coordinate needs the same care in shipping as their model, so the two travel as one."""

    model: Model
    coordinate: Coordinate

    def prepare(self) -> None:
        self.model.prepare()


def _do(shipped: Shipped, task: Callable[[_Shipment], Any], _first: int, _stop: int) -> Done:
    shipment, began = cast(_Shipment, shipped.get()), time.perf_counter()
    with model_errors():
        return Done(task(shipment), time.perf_counter() - began, 0)


def _with_model(function: Callable[..., Answer], arguments: tuple[Any, ...], shipment: _Shipment) -> Answer:
    return function(shipment.model, *arguments)


def _with_coordinate(function: Callable[..., Answer], arguments: tuple[Any, ...], shipment: _Shipment) -> Answer:
    return function(shipment.model, shipment.coordinate, *arguments)


class FarmedModel:
    """A model on the workers of a driver."""

    def __init__(self, driver: Driver, model: Model, travels: bool, coordinate: Coordinate = None) -> None:
        self.model, self._driver = model, driver
        self._shipped = Shipped(cast(Model, _Shipment(model, coordinate)), travels)

    def together(self, most: int) -> int:
        """How many trajectories go into one task."""
        return 1 if effort_of(self.model).short_tasks else max(1, min(most, 2**22 // self.model.state_size))

    def together_by_speed(self, most: int) -> int:
        """The same, for work whose answer is the same however it is cut."""
        return 1 if is_slow(self.model) else self.together(most)

    def run(self, label: str, tasks: Iterable[Callable[[_Shipment], Answer]], count: int) -> list[Answer]:
        """A task is made only when a worker is ready for it."""
        answers: dict[int, Answer] = {}

        def one(number: int, task: Callable[[_Shipment], Answer]) -> Routine[None]:
            (answers[number],) = yield Work(label, partial(_do, self._shipped, task))

        def every() -> Routine[None]:
            yield Together(itertools.starmap(one, enumerate(tasks)))

        self._driver.progress.expect(label, "tasks", count)
        self._driver.run(every())
        return [answers[number] for number in range(count)]


def _slices(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _end_to_end(cuts: Iterable[PieceFrames]) -> PieceFrames:
    return PieceFrames(*map(np.concatenate, zip(*cuts, strict=True)))


def replay_pieces(farmed: FarmedModel, sources: Sequence[StoredPieces], every: int) -> list[PieceFrames]:
    parcels = [source.parcels(farmed.model.state_size, farmed.together_by_speed(512)) for source in sources]

    def tasks() -> Iterator[Callable[[_Shipment], PieceFrames]]:
        for source, parts in zip(sources, parcels, strict=True):
            pieces = source.pieces(every)
            for part in parts:
                yield partial(
                    _with_model, replay, (pieces.part(part), source.starts(part), source.ends(part), source.bounds)
                )

    cuts = iter(farmed.run("replay", tasks(), sum(map(len, parcels))))
    return [_end_to_end(itertools.islice(cuts, len(parts))) for parts in parcels]


def read_pieces(model: Model | None, source: StoredPieces, every: int, state_bytes: int) -> PieceFrames:
    """Stored frames need no workers."""
    (recording, offsets), pieces = source.recording(), source.pieces(every)
    parts = source.parcels(state_bytes, len(offsets))
    return _end_to_end(
        read_back(model, pieces.part(part), source.starts(part), recording, offsets[part]) for part in parts
    )


def fire_shots(farmed: FarmedModel, states: Array, keys: Array, trials: int, bounds: TrialBounds) -> Array:
    """(state, outcome): how many."""
    most = farmed.together_by_speed(2**14)
    parts = list(itertools.product(_slices(len(states), max(1, most // trials)), _slices(trials, most)))
    tasks = (
        partial(_with_model, count_outcomes, (states[own], keys[own], shots.start, shots.stop, bounds))
        for own, shots in parts
    )
    counts = np.zeros((len(states), 3), np.int64)
    for (own, _), found in zip(parts, farmed.run("shooting", tasks, len(parts)), strict=True):
        counts[own] += found
    return counts


def _sample(model: Model, states: Array, keys: Array, times: Array) -> tuple[Array, Array]:
    found = model.sample(states, keys, times)
    return found, model.order(found.reshape(-1, *model.start.shape)).reshape(len(keys), -1)


def run_plainly(farmed: FarmedModel, keys: Array, times: Array) -> tuple[Array, Array]:
    """(run, time, …): the states and their λ. The runs take the model's starts in turn."""
    model = farmed.model
    fit = min(len(keys) // 32, 2**24 // (len(times) * model.state_size))
    parts = _slices(len(keys), 1 if effort_of(model).short_tasks else max(1, fit // model.lanes) * model.lanes)
    starts = (model.starts[np.arange(part.start, part.stop) % len(model.starts)] for part in parts)
    tasks = (partial(_with_model, _sample, (own, keys[part], times)) for part, own in zip(parts, starts, strict=True))
    states, orders = map(np.concatenate, zip(*farmed.run("simulation", tasks, len(parts)), strict=True))
    return states, orders


def visit(farmed: FarmedModel, launch: Launches, grid: Grid, steps: int) -> Side:
    """Walk for `steps` from each checkpoint of the launches, and fire a trial from each of its points."""
    side, design, groups = Side(launch, grid), launch.genealogy.design, groups_of(grid)
    parts = list(map(launch.basin.part, _slices(len(launch.basin.key), farmed.together(64))))
    walks = (
        partial(
            _with_coordinate,
            partial(
                visit_basin,
                crossed=launch.checkpoints(own, "walker_level") > 0,
                steps=steps,
                bounds=design.walker_bounds,
            ),
            (grid, launch.checkpoints(own, "walker_state"), own.key, own.family % groups),
        )
        for own in parts
    )
    side.add_basin(farmed.run("basin visits", walks, len(parts)))
    for level, starts in enumerate(launch.stages):
        parts = list(map(starts.part, _slices(len(starts.key), farmed.together(2048))))
        method = partial(visit_stage, bounds=design.trial_bounds(level))
        trials = (
            partial(_with_coordinate, method, (grid, launch.points(level, own), own.key, own.family % groups))
            for own in parts
        )
        if parts:
            side.add_stage(level, farmed.run(f"stage {level} visits", trials, len(parts)))
    return side
