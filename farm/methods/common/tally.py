"""Counting trials by family and by block. All counts are whole numbers, so they add up the same in any order."""

from collections.abc import Iterable

import numpy as np

from farm.arrays import Array, Tallies
from farm.kernels.buffers import FAILURE, SUCCESS, UNDECIDED
from farm.kernels.native import kernel
from farm.methods.common.outcomes import Columns, columns_of, count_in
from farm.methods.common.trials import FiredTrials
from farm.models.base import Model
from farm.records import Design

FAMILY_COUNTS = ("trials", "successes")
BLOCK_COUNTS = (
    "undecided",
    "failure_steps",
    "success_steps",
    "undecided_steps",
    "pairs",
    "mixed_pairs",
    "success_pairs",
)
"""For a point with s successes of m decided trials, the pair counts are m(m − 1), s(m − 1) and s(s − 1)."""
PAIRS = BLOCK_COUNTS.index("pairs")
u64 = np.uint64


def pair_counts(decided: Array, successes: Array) -> Array:
    return np.stack([decided * (decided - 1), successes * (decided - 1), successes * (successes - 1)], axis=-1)


@kernel
def _count(
    outcome: Array,
    copies: Array,
    steps: Array,
    parents: Array,
    family: Array,
    edge: int,
    by_family: Array,
    by_block: Array,
) -> Array:
    """Add trials, sorted by parent, to `by_family` and `by_block`. Return each point's count of each outcome.

    The first and last `edge` points add no pair counts: see `Tally.add`.
    """
    # Running totals written at each point's last trial avoid a branch that could not be predicted.
    totals = np.zeros((len(family) + 1, 6), np.int64)
    won = open_ = won_steps = open_steps = all_steps = 0
    for trial in range(len(parents)):
        success, undecided, length = outcome[trial] == SUCCESS, outcome[trial] == UNDECIDED, steps[trial] + 0
        count = copies[trial] + 0 if len(copies) else 1
        won, won_steps = won + count * success, won_steps + length * success
        open_, open_steps = open_ + count * undecided, open_steps + length * undecided
        all_steps += length
        row = u64(parents[trial] + 1)
        totals[row, 0], totals[row, 1], totals[row, 2] = trial + 1, won, open_
        totals[row, 3], totals[row, 4], totals[row, 5] = all_steps, won_steps, open_steps
    outcomes = np.zeros((len(family), 3), np.int32)
    families, before = by_family.shape[1], u64(0)
    block = lowest = highest = 0
    for point in range(len(family)):
        row = u64(point + 1)
        if totals[row, 0] == 0:
            continue
        if not lowest <= family[point] < highest:
            block = family[point] // families
            lowest, highest = block * families, (block + 1) * families
        fired = totals[row, 0] - totals[before, 0]
        s = totals[row, 1] - totals[before, 1]
        x = totals[row, 2] - totals[before, 2]
        won_steps, open_steps = totals[row, 4] - totals[before, 4], totals[row, 5] - totals[before, 5]
        at, member = u64(block), u64(family[point] - lowest)
        by_family[at, member, 0] += fired
        by_family[at, member, 1] += s
        by_block[at, 0] += x
        by_block[at, 1] += totals[row, 3] - totals[before, 3] - won_steps - open_steps
        by_block[at, 2] += won_steps
        by_block[at, 3] += open_steps
        m = fired - x
        if edge <= point < len(family) - edge:
            by_block[at, PAIRS] += m * (m - 1)
            by_block[at, PAIRS + 1] += s * (m - 1)
            by_block[at, PAIRS + 2] += s * (s - 1)
        outcomes[point, FAILURE], outcomes[point, SUCCESS], outcomes[point, UNDECIDED] = m - s, s, x
        before = row
    return outcomes


class Tally:
    """Counts for some stages of a range of a unit's blocks."""

    def __init__(self, blocks: range, families: int, stages: int, design: Design) -> None:
        self.first, self.families = blocks.start, families
        self.by_family = np.zeros((stages, len(blocks), families, len(FAMILY_COUNTS)), np.int64)
        self.by_block = np.zeros((stages, len(blocks), len(BLOCK_COUNTS)), np.int64)
        self.copy_pairs = np.zeros((stages, len(blocks)), np.int64)  # pairs of successes that are copies of one
        self.roots = np.zeros((len(blocks), families), np.int64)
        self.by_outcome = np.zeros((len(blocks), families, Columns.of(design).size), np.int64)
        self._design = design
        self._edges: list[tuple[int, int, int, int]] = []
        self._merged: set[int | None] = set()

    def _own(self, family: Array) -> Array:
        return family.astype(np.int64) - self.first * self.families

    def add_roots(self, family: Array) -> None:
        self.roots += np.bincount(self._own(family), minlength=self.roots.size).reshape(self.roots.shape)

    def add(self, stage: int, shots: FiredTrials, family: Array, ranks: Array | None = None) -> Array:
        """Count trials, and return each point's (failures, successes, undecided).

        With pruning, successes and undecided trials count by their weights. The failures are the rest, perhaps below 0.

        Give the points' `ranks` if the first and the last may have more trials elsewhere: their pairs are then
        counted when the tallies are merged.
        """
        tables = self.by_family[stage], self.by_block[stage]
        trials, own = shots.trials, self._own(family)
        outcomes = _count(
            trials.outcome, shots.copies, trials.steps, shots.parents, own, int(ranks is not None), *tables
        )
        if len(heavy := np.flatnonzero(shots.copies > 1)):
            heavy = heavy[trials.outcome[heavy] == SUCCESS]
            copies = shots.copies[heavy].astype(np.int64)
            np.add.at(self.copy_pairs[stage], own[shots.parents[heavy]] // self.families, copies * (copies - 1))
        if ranks is not None:
            for point in {0, len(ranks) - 1}:
                failures, successes, _ = outcomes[point].tolist()
                self._edges.append((ranks[point], int(family[point]) // self.families, failures + successes, successes))
        return outcomes

    def add_arrivals(self, model: Model, shots: FiredTrials, family: Array) -> None:
        """Count the successes of the last stage by product, time and phase, if the design has any of those."""
        if self.by_outcome.size and len(won := shots.won):
            table = self.by_outcome.reshape(self.roots.size, -1)
            columns = columns_of(model, self._design, shots.trials.state[won])
            count_in(table, self._own(family[shots.parents[won]]), columns)

    def arrays(self) -> Tallies:
        found = {
            "first_member": np.array(self.first),
            "family_tally": self.by_family,
            "block_tally": self.by_block,
            "spent": np.array(self.by_block[..., 1:PAIRS].sum()),
        }
        if self._edges:
            found["edge_tally"] = np.array(self._edges, np.int64)
        if self.by_outcome.any():
            found["outcome_tally"] = self.by_outcome
        if self.copy_pairs.any():
            found["twin_tally"] = self.copy_pairs
        if self.roots.any():
            found["root_tally"] = self.roots
        return found

    def merge(self, stage: int | None, batches: Iterable[Tallies]) -> None:
        """Add the batches of one stage, or with None of all stages, to a tally of the whole unit."""
        stages = slice(None) if stage is None else slice(stage, stage + 1)
        edges: dict[tuple[int, int], Array] = {}
        self._merged.add(stage)
        for batch in batches:
            blocks = slice(int(batch["first_member"]), int(batch["first_member"]) + batch["block_tally"].shape[1])
            self.by_family[stages, blocks] += batch["family_tally"]
            self.by_block[stages, blocks] += batch["block_tally"]
            self.copy_pairs[stages, blocks] += batch.get("twin_tally", 0)
            self.roots[blocks] += batch.get("root_tally", 0)
            # An earlier stage may have been the last one, before B was moved.
            if stage in (None, self._design.stages - 1):
                self.by_outcome[blocks] += batch.get("outcome_tally", 0)
            for edge in batch.get("edge_tally", ()):
                edges[edge[0], edge[1]] = edges.get((edge[0], edge[1]), 0) + edge[2:]
        for (_, block), (decided, successes) in edges.items():
            self.by_block[stage, block, PAIRS:] += pair_counts(decided, successes)

    def has_merged(self, stage: int | None) -> bool:
        return stage in self._merged

    def steps(self, stage: int) -> int:
        return int(self.by_block[stage, :, 1:PAIRS].sum())

    def successes(self, stage: int) -> Array:
        """Count a stage's successes in each block."""
        return np.asarray(self.by_family[stage, :, :, 1].sum(axis=1))


def blocks_of(first: int, stop: int, per_block: int) -> range:
    return range(first // per_block, (stop - 1) // per_block + 1)
