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
from farm.analysis.stationary import Launches, Side
from farm.analysis.trajectories import StoredPieces
from farm.analysis.visits import count_outcomes, visit_basin, visit_stage
from farm.arrays import Array
from farm.kernels.score import TrialBounds
from farm.models.base import Model
from farm.models.checks import is_slow
from farm.runtime.driver import Driver
from farm.runtime.scheduler import Routine, Together, Work
from farm.runtime.shipping import Shipped
from farm.runtime.tasks import Done, model_errors

Answer = TypeVar("Answer")
Arguments = tuple[Any, ...]


class _Shipment(NamedTuple):
    """The model, and a coordinate or a likelihood, which needs the same care in shipping and so travels with it."""

    model: Model
    companion: Any

    def prepare(self) -> None:
        self.model.prepare()


def _call(shipped: Shipped, function: Callable[..., Any], arguments: Arguments, located: bool, *_span: int) -> Done:
    """On a worker, call a function with the model, and its companion if `located`, ahead of the `arguments`."""
    shipment, began = cast(_Shipment, shipped.get()), time.perf_counter()
    leading = shipment if located else (shipment.model,)
    with model_errors():
        return Done(function(*leading, *arguments), time.perf_counter() - began, 0)


class FarmedModel:
    """A model on the workers of a driver."""

    def __init__(self, driver: Driver, model: Model, travels: bool, companion: Any = None) -> None:
        self.model, self._driver = model, driver
        self._shipped = Shipped(cast(Model, _Shipment(model, companion)), travels)

    def together(self, most: int) -> int:
        """Choose how many trajectories go into one task, up to `most`."""
        return 1 if effort_of(self.model).short_tasks else max(1, min(most, 2**22 // self.model.state_size))

    def together_by_speed(self, most: int) -> int:
        """Choose as `together` does, but 1 for a slow model. Use it only if no answer depends on the cut."""
        return 1 if is_slow(self.model) else self.together(most)

    def run(
        self, label: str, function: Callable[..., Answer], calls: Iterable[Arguments], count: int, located: bool = False
    ) -> list[Answer]:
        """Call `function(model, *arguments)` on the workers for each of `count` calls, and list the answers in order.

        Arguments are made only when a worker is ready for them. With `located`, the companion follows the model.
        """
        answers: dict[int, Answer] = {}

        def one(number: int, arguments: Arguments) -> Routine[None]:
            (answers[number],) = yield Work(label, partial(_call, self._shipped, function, arguments, located))

        def every() -> Routine[None]:
            yield Together(itertools.starmap(one, enumerate(calls)))

        self._driver.progress.expect(label, "tasks", count)
        self._driver.run(every())
        return [answers[number] for number in range(count)]


def _slices(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _concatenated(cuts: Iterable[PieceFrames]) -> PieceFrames:
    return PieceFrames(*map(np.concatenate, zip(*cuts, strict=True)))


def replay_pieces(farmed: FarmedModel, sources: Sequence[StoredPieces], every: int) -> list[PieceFrames]:
    """Replay the pieces of each source on the workers, keeping one frame in `every`."""
    parcels = [source.parcels(farmed.model.state_size, farmed.together_by_speed(512)) for source in sources]

    def calls() -> Iterator[Arguments]:
        for source, parts in zip(sources, parcels, strict=True):
            pieces = source.pieces(every)
            for part in parts:
                yield pieces.part(part), source.starts(part), source.ends(part), source.bounds

    cuts = iter(farmed.run("replay", replay, calls(), sum(map(len, parcels))))
    return [_concatenated(itertools.islice(cuts, len(parts))) for parts in parcels]


def read_pieces(model: Model | None, source: StoredPieces, every: int, state_bytes: int) -> PieceFrames:
    """Read the pieces of a source from stored frames, which needs no workers."""
    (recording, offsets), pieces = source.recording(), source.pieces(every)
    parts = source.parcels(state_bytes, len(offsets))
    return _concatenated(
        read_back(model, pieces.part(part), source.starts(part), recording, offsets[part]) for part in parts
    )


def fire_shots(farmed: FarmedModel, states: Array, keys: Array, trials: int, bounds: TrialBounds) -> Array:
    """Fire `trials` trials from each state, and count how they end, as (state, outcome)."""
    most = farmed.together_by_speed(2**14)
    parts = list(itertools.product(_slices(len(states), max(1, most // trials)), _slices(trials, most)))
    calls = ((states[own], keys[own], shots.start, shots.stop, bounds) for own, shots in parts)
    counts = np.zeros((len(states), 3), np.int64)
    for (own, _), outcomes in zip(parts, farmed.run("shooting", count_outcomes, calls, len(parts)), strict=True):
        counts[own] += outcomes
    return counts


def _simulate(model: Model, states: Array, keys: Array, times: Array) -> tuple[Array, Array]:
    """Run the plain dynamics from these states, and return the states at the `times` and their λ."""
    samples = model.sample(states, keys, times)
    return samples, model.order(samples.reshape(-1, *model.start.shape)).reshape(len(keys), -1)


def run_plainly(farmed: FarmedModel, keys: Array, times: Array) -> tuple[Array, Array]:
    """Simulate a run for each key, from the model's starts in turn. Return the states and λ, as (run, time, …)."""
    model = farmed.model
    fit = min(len(keys) // 32, 2**24 // (len(times) * model.state_size))
    parts = _slices(len(keys), 1 if effort_of(model).short_tasks else max(1, fit // model.lanes) * model.lanes)
    starts = (model.starts[np.arange(part.start, part.stop) % len(model.starts)] for part in parts)
    calls = ((own, keys[part], times) for part, own in zip(parts, starts, strict=True))
    states, orders = map(np.concatenate, zip(*farmed.run("simulation", _simulate, calls, len(parts)), strict=True))
    return states, orders


def visit(farmed: FarmedModel, launch: Launches, grid: Grid, steps: int, to_the_end: bool) -> Side:
    """Walk for `steps` from each checkpoint of the launches, and fire a trial from each of its points.

    With `to_the_end`, those that succeed go on uncounted, to show whether they end in A or in B.
    """
    side, design = Side(launch, grid), launch.genealogy.design
    parts = list(map(launch.basin.part, _slices(len(launch.basin.key), farmed.together(64))))
    read, walker_bounds = launch.checkpoints, design.walker_bounds
    walks = ((grid, own, read(own, "walker_state"), read(own, "walker_level"), steps, walker_bounds) for own in parts)
    side.add_basin(farmed.run("basin visits", visit_basin, walks, len(parts), located=True))
    for level, starts in enumerate(launch.stages):
        parts = list(map(starts.part, _slices(len(starts.key), farmed.together(2048))))
        bounds = design.trial_bounds(level)
        to_b = design.trial_bounds(design.stages - 1) if to_the_end else None
        trials = ((grid, own, launch.points(level, own), bounds, to_b) for own in parts)
        if parts:
            side.add_stage(level, farmed.run(f"stage {level} visits", visit_stage, trials, len(parts), located=True))
    return side
