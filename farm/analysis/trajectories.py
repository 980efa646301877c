"""Whole trajectories for a sample of paths: which pieces they are made of, and how those are joined.

A piece that several paths share is fetched once. A path begins with the basin walker's last state in A, which may lie
some windows before its crossing.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from farm.analysis.ensemble import Ensemble
from farm.analysis.genealogy import StoredUnit
from farm.analysis.replay import PieceFrames, Pieces, ranges
from farm.analysis.weighted import THINNING
from farm.arrays import Array
from farm.errors import RunError
from farm.kernels import streams
from farm.kernels.score import WalkerBounds
from farm.methods.common.sources import source_of
from farm.models.base import Model
from farm.records import Design
from farm.results.datasets import described, state_dimensions
from farm.store.stages import StageFolder
from farm.store.tables import Table

_PARCEL_BYTES = 2**25
Reader = Callable[[slice], Array]


class StoredPieces(NamedTuple):
    """The pieces that come from one stage of one unit. States are read only when they are needed."""

    name: str
    paths: Array  # places in the sample
    piece: Array  # of each of those paths
    keys: Array
    steps: Array
    skip: Array
    starts: Reader
    ends: Reader
    bounds: WalkerBounds | None  # for pieces of the basin run
    stage: StageFolder
    rows: Array  # of the points or walkers in that stage

    def pieces(self, every: int) -> Pieces:
        """Describe the pieces for thinning to one frame in `every`, each at a phase that its key decides."""
        phase = streams.key(0, streams.Use.ANALYSIS, THINNING, self.keys, self.steps) % np.uint64(every)
        return Pieces(self.keys, self.steps, self.skip, phase.astype(np.int64), every)

    def parcels(self, state_bytes: int, most: int) -> list[slice]:
        """Cut the pieces into runs of at most `most`, whose frames fit in memory together."""
        sizes = np.cumsum([0, *((self.steps - self.skip + 1) * (state_bytes + 32))])
        cuts = [0]
        while (first := cuts[-1]) < len(self.keys):
            fit = int(np.searchsorted(sizes, sizes[first] + _PARCEL_BYTES, "right")) - 1
            cuts.append(min(max(fit, first + 1), first + most))
        return list(map(slice, cuts, cuts[1:]))

    def recording(self) -> tuple[Table, Array]:
        """Give the table of stored frames, and the row in it of each piece's step 1."""
        owner, column = ("point", "steps") if self.bounds is None else ("walker", "walker_steps")
        offsets, passed = np.zeros(len(self.rows), np.int64), 0
        for first, steps in Table([self.stage], owner).parts(column):
            ends = passed + np.cumsum(steps, dtype=np.int64)
            own = (first <= self.rows) & (self.rows < first + len(steps))
            offsets[own], passed = (ends - steps.astype(np.int64))[self.rows[own] - first], ends[-1]
        return Table([self.stage], "frame"), offsets


def _read_rows(table: Table, column: str, rows: Array, part: slice) -> Array:
    return table.take(column, rows[part])


def checkpoints(stored: StoredUnit, window: int, walkers: Array, model: Model | None, part: slice) -> Array:
    """Read the walkers' states at the end of a window. Before the first window, they are at the model's start."""
    if window >= stored.windows.start:
        return _read_rows(Table([stored.folder.window(window)], "walker"), "walker_state", walkers, part)
    if model is None:
        raise RunError("A path begins at the model's start, which is not among the stored frames. Give the model.")
    first_walker = stored.unit.first * int(stored.summary["walkers"][0])
    return source_of(model, stored.design).first_states(first_walker + walkers[part])


def window_steps(stage: StageFolder) -> int:
    """Work out how many steps each walker took in one window of the basin run."""
    batch = next(batch for batch in stage.batches() if batch["spent"])
    return int(batch["spent"]) // int(np.count_nonzero(batch["walker_moved"]) or np.count_nonzero(batch["walker_time"]))


def _basin_pieces(stored: StoredUnit, paths: Array, crossings: Array, model: Model | None) -> Iterator[StoredPieces]:
    """Yield the pieces of the basin run that lead from A to these crossings, from the last window back."""
    if stored.walker_bounds is None:
        return
    table = stored.table(0)
    counts = [len(Table([stored.folder.window(i)], "point")) for i in range(stored.windows.stop)]
    rows, crossing = np.unique(crossings, return_inverse=True)
    walker, step, left = (table.take(name, rows).astype(np.int64) for name in ("walker", "step", "away"))
    crossed = np.searchsorted(np.cumsum(counts), rows, "right")
    for window in reversed(stored.windows):
        stage = stored.folder.window(window)
        for at_crossing in (True, False):
            chosen = (crossed == window if at_crossing else crossed > window) & (left > 0)
            if not chosen.any():
                continue
            steps = step[chosen] if at_crossing else np.full(chosen.sum(), window_steps(stage))
            skip, walkers = np.maximum(steps - left[chosen], 0), walker[chosen]
            left[chosen] -= steps - skip
            # Stored frames need the start only for step 0. If no piece has that, any states will do.
            before = window if model is None and skip.all() else window - 1
            yield StoredPieces(
                f"window {window} of the basin run",
                paths[chosen[crossing]],
                (np.cumsum(chosen) - 1)[crossing[chosen[crossing]]],
                Table([stage], "walker").take("walker_key", walkers),
                steps,
                skip,
                partial(checkpoints, stored, before, walkers, model),
                partial(_read_rows, table, "state", rows[chosen])
                if at_crossing
                else partial(checkpoints, stored, window, walkers, model),
                stored.walker_bounds,
                stage,
                walkers,
            )


def trial_pieces(stored: StoredUnit, paths: Array, lineage: Array, level: int) -> StoredPieces:
    """Gather the trials by which these paths reached one interface. `lineage` has their rows at every interface."""
    rows, first, piece = np.unique(lineage[:, level], return_index=True, return_inverse=True)
    table = stored.table(level)
    return StoredPieces(
        f"stage {level - 1}",
        paths,
        piece,
        table.take("key", rows),
        table.take("steps", rows).astype(np.int64),
        np.zeros(len(rows), np.int64),
        partial(_read_rows, stored.table(level - 1), "state", lineage[first, level - 1]),
        partial(_read_rows, table, "state", rows),
        None,
        stored.trials_to(level),
        rows,
    )


def pieces_of(ensemble: Ensemble, model: Model | None) -> list[StoredPieces]:
    """List all the pieces of the sampled paths. Those of any one path are in order of time."""
    sources: list[StoredPieces] = []
    for _, stored, paths in ensemble.by_unit():
        lineage = ensemble.rows[paths]
        sources += reversed(list(_basin_pieces(stored, paths, lineage[:, 0], model)))
        sources += (trial_pieces(stored, paths, lineage, level) for level in range(1, stored.design.stages + 1))
    return sources


def frames_in(sources: Sequence[StoredPieces], every: int) -> int:
    return sum(int(source.pieces(every).counts[source.piece].sum()) for source in sources)


def check_replays(sources: Sequence[StoredPieces], cuts: Sequence[PieceFrames]) -> None:
    """Raise an error if any replayed piece missed its stored end point."""
    if astray := [source for source, cut in zip(sources, cuts, strict=True) if cut.astray.any()]:
        missed, pieces = sum(int(cut.astray.sum()) for cut in cuts), sum(len(cut.astray) for cut in cuts)
        raise RunError(
            f"Replay mismatch: {missed:,} of {pieces:,} pieces did not end at their stored points, the first in "
            f"{astray[0].name}. The model, its libraries or the processor do not give the bits of the run. Replay "
            'where the run was made, or run again with keep = "frames". The points at the interfaces are not affected.'
        )


def joined(
    sources: Sequence[StoredPieces],
    cuts: Sequence[PieceFrames],
    every: int,
    arrived: Array,
    order: Array,
    design: Design,
) -> dict[str, Any]:
    """Join the pieces into paths, given each path's state in B and its λ. Return the variables along `frame`."""
    counts, lengths = [source.pieces(every).counts for source in sources], np.ones(len(arrived), np.int64)
    for source, count in zip(sources, counts, strict=True):
        lengths[source.paths] += count[source.piece]
    path, ends = ranges(lengths)[0], np.cumsum(lengths) - 1
    states = np.empty((len(path), *arrived.shape[1:]), arrived.dtype)
    time, dwell, orders = (np.zeros(len(path)) for _ in range(3))
    filled, clock = ends + 1 - lengths, np.zeros(len(arrived))
    for source, cut in zip(sources, cuts, strict=True):
        if source.bounds is not None:
            clock[source.paths] -= cut.duration[source.piece]
    for source, cut, count in zip(sources, cuts, counts, strict=True):
        if source.bounds is None:
            clock[source.paths] = np.maximum(clock[source.paths], 0)  # rounding may have left it just short
        user, place = ranges(count[source.piece])
        row, target = (np.cumsum(count) - count)[source.piece[user]] + place, filled[source.paths[user]] + place
        states[target], dwell[target], orders[target] = cut.state[row], cut.dwell[row], cut.order[row]
        time[target] = clock[source.paths[user]] + cut.time[row]
        filled[source.paths] += count[source.piece]
        clock[source.paths] += cut.duration[source.piece]
    states[ends], time[ends], orders[ends] = arrived, clock, order
    states = design.plain(states)
    variables = {
        "frame_path": ("frame", path, "The path that the frame is in"),
        "frame_time": ("frame", time, "The time since the path crossed the first interface; negative before"),
        "frame_dwell": ("frame", dwell, "The time that the frame stands for"),
        "frame_state": (("frame", *state_dimensions(states, 1)), states, "Its configuration"),
    }
    return described(variables if np.isnan(order).all() else variables | {"frame_order": ("frame", orders, "Its λ")})
