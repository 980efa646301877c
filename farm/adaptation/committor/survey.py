"""The survey: it explores from the basin with short bursts, wherever a path to B could pass. It needs no λ.

What has been seen is covered with cells (microstates), and bursts start at their centres. A frame far from all centres
founds a new cell. The Markov model of the bursts says how often each cell is visited. One that is visited far less
often than B is reached cannot matter; all others are explored until no burst finds new ground, first with coarse cells
and then with finer ones.

The routines here yield `ShortTrajectories` and get back `Observations`, so they know nothing of where bursts run.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from farm.adaptation.committor.bursts import ALIVE, LOST, Observations, ShortTrajectories
from farm.adaptation.committor.climbs import Climbs, principal
from farm.adaptation.committor.geometry import FeatureTransform, Metric, burst_frames, claim, farthest, nearest
from farm.adaptation.committor.markov import MarkovStateModel, Moves
from farm.adaptation.effort import effort_of
from farm.arrays import Array
from farm.models.base import Model
from farm.records import Calibration, Design

Exploring = Generator[ShortTrajectories, Observations, None]

_RADII = (1.3, 0.85, 0.6)  # of the cells in each pass, in units of a burst's noise
_LAGS = np.array([0.06, 0.2, 0.45, 0.72, 1.0])
_LAG_WEIGHTS = np.array([0.03, 0.07, 0.2, 0.3, 0.4])
"""The early frames let the survey climb slopes on which every burst ends lower than it began."""
_LOOK_FRAMES = 96
_NEGLIGIBLE = 0.01  # visits, over the chance of reaching B
_MOST_ROUNDS = 600
_CLIMBED_DIRECTIONS = 12


class Limits(NamedTuple):
    walkers: int  # for the look at the basin
    bursts: int  # from a new cell
    cells: int  # in all
    new_cells: int  # in a round
    most_bursts: int

    @classmethod
    def of(cls, model: Model, frugal: bool) -> "Limits":
        room = int(min(2**30 / (model.state_size * len(_LAGS)), 80_000))
        if frugal:
            return cls(8, 4, 500, 32, min(room, 3000))
        return cls(32, 10, 3000, 96, room)


class Survey:
    def __init__(self, model: Model, design: Design, calibration: Calibration) -> None:
        self.short_deadline, self._frugal = calibration.too_short_for_a_basin, effort_of(model, design).frugal_survey
        self.limits, self._design, self._calibration = Limits.of(model, self._frugal), design, calibration
        self.timed = self.short_deadline or (model.uses_time and design.clocked)
        self.steps = self.rounds = 0
        self.budget = math.inf  # steps
        self.exits = np.zeros(0)  # sign times the given λ, where climbs were about to reach B
        self.refined = self.closed = False
        """`closed` says that all ground that could matter has been covered."""
        self._stored = 0  # frames, those of earlier looks included
        self._floor, self._measured_at = 1e-3, 0

    @property
    def found_b(self) -> bool:
        return self.rounds > 0 and self.chain.p_b > 0

    @property
    def moved(self) -> Observations:
        """The frames of the bursts, in the order of the chain's moves."""
        return Observations(*(column[self._looked :] for column in self.seen))

    def settling_steps(self) -> int:
        """Estimate the steps that walkers need to fill any side basin."""
        return math.ceil(self.chain.equilibration_moves() * float(self.lags @ self._lag_weights))

    def _fire(self, volley: ShortTrajectories) -> Generator[ShortTrajectories, Observations, Observations]:
        """Have a round of bursts run, count its steps and frames, and return what it saw."""
        seen = yield volley
        self.steps, self._stored = self.steps + volley.steps, self._stored + seen.fate.size
        return seen

    def _affords(self, bursts: int) -> bool:
        """Whether so many more bursts stay within the limits on bursts, rounds and steps."""
        few = len(self._origins) + bursts <= self.limits.most_bursts and self.rounds < _MOST_ROUNDS
        return few and self.steps + bursts * self.lags[-1] <= self.budget

    def least_steps(self) -> int:
        """Estimate the steps for the look at the basin, and for the fewest cells that could reach B."""
        return (self.limits.walkers * _LOOK_FRAMES + 50 * self.limits.bursts * 4) * self._first_stride()

    def _first_stride(self) -> int:
        """Choose the steps between frames for the first look at the basin."""
        known = self._calibration
        return max(1, known.episode // 12 if self.short_deadline else known.decorrelation_steps // 256)

    def look(self) -> Exploring:
        """Walk in the basin, to find how long a burst should be, how to measure distance, and the first cells."""
        design, stride, walkers = self._design, self._first_stride(), self.limits.walkers * (2 if self.timed else 1)
        frames, skipped = (12, 0) if self.short_deadline else (_LOOK_FRAMES, _LOOK_FRAMES // 4)
        deadline = (design.deadline or 0) if self.timed else 0
        time_noise = 0.9 if design.period else deadline / (12 if self.short_deadline else 6)
        for attempt in range(6):
            seen = yield from self._fire(ShortTrajectories(stride * np.arange(1, frames + 1), None, walkers))
            features = np.nan_to_num(seen.features[:, skipped:]).reshape(-1, seen.features.shape[-1])
            self.transform = FeatureTransform.of(features, design.period or 0, time_noise)
            numbers, whole = self.transform(seen.features, seen.time), (seen.fate != LOST).all(axis=1)
            whole |= not whole.any()
            lasting = 1.5
            if not self.short_deadline:
                lasting = burst_frames(numbers[whole, skipped:, 2:], seen.order[whole, skipped:])
            longer = lasting > frames // 6 and stride * frames < 4 * self._calibration.equilibration
            if attempt == 5 or not (longer or (lasting < 0.3 and stride > 1)) or self.steps > self.budget / 4:
                break
            stride = 4 * stride if longer else max(1, stride // 6)
        self.numbers = numbers.reshape(-1, numbers.shape[-1])
        self.seen = Observations(*(column.reshape(len(self.numbers), *column.shape[2:]) for column in seen))
        self._rows, place = self._latest_rows(len(self.numbers)), np.tile(np.arange(frames), walkers)
        typical = place == 0 if self.short_deadline else place >= skipped
        self.basin = np.flatnonzero((self.seen.fate == ALIVE) & typical)
        self.centres, self._origins = np.zeros(0, np.int64), np.zeros(0, np.int64)
        walks, alive, lasting = numbers[:, skipped:], seen.fate[:, skipped:] == ALIVE, min(lasting, frames // 6)
        self._ways = self.numbers[:0]
        self._set_bursts(walks, alive, lasting, stride)
        if len(ways := (yield from self._find_ways())) > 1:
            # Bursts that outlast the motion along one way would make that way seem less likely than the others.
            along = walks[whole] @ np.transpose(ways)
            limits = (burst_frames(along[..., [way]], along[..., way]) for way in range(len(ways)))
            self._set_bursts(walks, alive, min(lasting, *limits), stride)
        self._looked = len(self.numbers)
        self._cell, self._distance = np.zeros(self._looked, np.int64), np.full(self._looked, np.inf)
        self._points = self.numbers @ self.metric.kept

    def _set_bursts(self, walks: Array, alive: Array, lasting: float, stride: int) -> None:
        """Make bursts last for `lasting` frames of the walks, and fit the metric to that lag."""
        self.lags, place = np.unique(np.ceil(_LAGS * max(lasting * stride, 1)).astype(np.int64), return_inverse=True)
        self._lag_weights, lag = np.bincount(place, _LAG_WEIGHTS), max(1, round(lasting))
        both = alive[:, :-lag] & alive[:, lag:]
        self.metric = Metric.of_walks(self.transform, walks[:, :-lag][both], walks[:, lag:][both])

    def _latest_rows(self, count: int) -> Array:
        """Give the stored rows of the last `count` frames."""
        return np.arange(self._stored - count, self._stored)

    def _keep_frames(self, seen: Observations, numbers: Array, rows: Array) -> None:
        self.seen = Observations(*map(np.concatenate, zip(self.seen, seen, strict=True)))
        self.numbers, self._rows = np.concatenate([self.numbers, numbers]), np.append(self._rows, rows)

    def _climb_along(self, centre: Array, axes: Array | None) -> Generator[ShortTrajectories, Observations, Array]:
        """Climb along the axes, or else the given λ. Keep the trails that reach B, and return their numbers."""
        usual = self.seen.order[self.basin]

        def heights(numbers: Array, order: Array) -> Array:
            if axes is None:
                return np.asarray(np.maximum(order - usual.mean(), 0)[:, None] / usual.std())
            return np.asarray((numbers - centre) @ axes)

        climbs, ends, rows = Climbs(heights(self.numbers[self.basin], usual), self._rows[self.basin]), [], []
        while len(climbs.leaders) and self.steps < self.budget / 3:
            starts = np.repeat(climbs.leaders, self.limits.bursts)
            seen = yield from self._fire(ShortTrajectories(-(-self.lags[-1:] // 8), starts, len(starts)))
            ends.append(end := Observations(*(column[:, 0] for column in seen)))
            rows.append(self._latest_rows(len(starts)))
            climbs.take(heights(self.transform(end.features, end.time), end.order), end.fate, rows[-1])
        if not climbs.trails:
            return self.numbers[:0]
        on_trail = np.isin(row := np.concatenate(rows), list(climbs.trails))
        trails = Observations(*(np.concatenate(column)[on_trail] for column in zip(*ends, strict=True)))
        self.exits = np.append(self.exits, trails.order[np.isin(row[on_trail], climbs.exits)])
        self._keep_frames(trails, numbers := self.transform(trails.features, trails.time), row[on_trail])
        self._ways = np.concatenate([self._ways, (numbers - centre) / math.sqrt(len(numbers))])
        return np.asarray(numbers - centre)

    def _find_ways(self) -> Generator[ShortTrajectories, Observations, list[Array]]:
        """Find the directions in which climbs reach B. With two directions or fewer, cells alone see them all."""
        ways, basin, axes = list[Array](), self.numbers[self.basin], self.metric.whole[:, :_CLIMBED_DIRECTIONS]
        if axes.shape[1] <= 2 or self.timed or self._frugal:
            return ways
        centre, axes = basin.mean(axis=0), axes / np.maximum((basin @ axes).std(axis=0), 1)
        if np.ptp(self.seen.order[self.basin]) > 0:
            # A learned λ must not lose a way that the given one finds.
            yield from self._climb_along(centre, None)
        while axes.shape[1] and len(trails := (yield from self._climb_along(centre, axes))):
            # An easy way hides a harder one in its cone, so the climbs begin again without it.
            turned = axes @ principal(trails @ axes)
            ways, axes = [*ways, turned[:, -1]], turned[:, :-1]
        return ways

    def _refit_metric(self) -> None:
        """Fit the metric to all bursts so far, with each cell's mean as the place where its bursts end."""
        last = self._looked + len(self.lags) * np.arange(1, len(self._origins) + 1) - 1
        alive = self.seen.fate[last] == ALIVE
        ends = self.numbers[last[alive]]
        _, cell, counts = np.unique(self._origins[alive], return_inverse=True, return_counts=True)
        if len(counts) > 2 * ends.shape[1] and len(ends) > 2 * len(counts):
            means = np.column_stack([np.bincount(cell, column) for column in ends.T]) / counts[:, None]
            noise = (ends - means[cell]) * (np.ptp(ends, axis=0) > 0) * math.sqrt(len(ends) / (len(ends) - len(counts)))
            self.metric = Metric.of(self.transform, means, noise, self._ways)
            self._points = self.numbers @ self.metric.kept
            self._cell, self._distance = nearest(self._points, self._points[self.centres])
        self._measured_at = len(self.centres)

    def _fire_round(self, founders: Array, again: Array) -> Exploring:
        """Make cells of the frames `founders`, and fire from them, and once more from each of the cells `again`."""
        first = len(self.centres)
        claim(self._points, self._points[founders], first, self._cell, self._distance)
        self.centres = np.append(self.centres, founders)
        origins = np.append(again, np.repeat(np.arange(first, len(self.centres)), self.limits.bursts)).astype(np.int64)
        seen = yield from self._fire(ShortTrajectories(self.lags, self._rows[self.centres[origins]], len(origins)))
        seen = Observations(*(column.reshape(seen.fate.size, *column.shape[2:]) for column in seen))
        points = (numbers := self.transform(seen.features, seen.time)) @ self.metric.kept
        cell, distance = nearest(points, self._points[self.centres])
        self._keep_frames(seen, numbers, self._latest_rows(len(numbers)))
        self._points = np.concatenate([self._points, points])
        self._cell, self._distance = np.append(self._cell, cell), np.append(self._distance, distance)
        self._origins, self.rounds = np.append(self._origins, origins), self.rounds + 1
        if len(self.centres) > 1.25 * self._measured_at:
            self._refit_metric()
        self._solve()

    def _solve(self) -> None:
        """Build the Markov model from all bursts so far, and choose the core, where excursions begin and end."""
        count, fired = len(self.centres), slice(self._looked, None)
        self.fired = np.bincount(self._origins, minlength=count)
        chance = (self._lag_weights / self.fired[self._origins, None]).ravel()
        origin = np.repeat(self._origins, len(self.lags))
        moves = Moves(origin, self._cell[fired], chance, self.seen.fate[fired])
        source, core = np.bincount(self._cell[self.basin], minlength=count) / len(self.basin), np.zeros(count, bool)
        if not self.short_deadline:
            # The fullest cells, up to half of the basin.
            ranked = np.argsort(-source, kind="stable")
            core[ranked[: np.searchsorted(source[ranked].cumsum(), 0.5) + 1]] = True
            source = source * core / source[core].sum()
        self.core, self.chain = core, MarkovStateModel(moves, source, core[moves.target])

    @property
    def _relevant(self) -> Array:
        """Which cells are visited often enough to matter, and so are explored further."""
        return np.asarray(self.chain.visits >= (self.chain.p_b * _NEGLIGIBLE or self._floor))

    def _new_centres(self, radius: float) -> Array:
        """Pick centres for new cells: frames that came from relevant cells and lie beyond `radius` from all centres."""
        relevant = np.append(np.ones(self._looked, bool), self._relevant[self.chain.moves.origin])
        candidates, most = np.flatnonzero(relevant & (self.seen.fate == ALIVE)), self.limits.new_cells
        most = min(most, self.limits.cells - len(self.centres))
        new = candidates[self._distance[candidates] > radius]
        founders = new[farthest(self._points[new], self._distance[new], radius, most)]
        if self.metric.whole.shape[1] > self.metric.kept.shape[1] and (len(founders) or not self.found_b):
            # A direction may have been set aside too early. A few cells go to what is farthest in any direction.
            latest = np.setdiff1d(candidates[-4000:], founders)
            points = self.numbers[latest] @ self.metric.whole
            distance, cell = np.full(len(latest), np.inf), np.zeros(len(latest), np.int64)
            claim(points, self.numbers[np.append(self.centres, founders)] @ self.metric.whole, 0, cell, distance)
            probes = farthest(points, distance, 3 * radius, most // (8 if self.found_b else 3))
            founders = np.append(founders[: most - len(probes)], latest[probes])
        return founders

    def _cover(self, radius: float) -> Generator[ShortTrajectories, Observations, bool]:
        """Found cells until no burst from a relevant one finds new ground. False if a limit came first."""
        while len(self.centres) < self.limits.cells:
            founders = self._new_centres(radius)
            if not len(founders) and (self.found_b or self._relevant[self.chain.visits > 0].all()):
                return True
            if not self._affords(len(founders) * self.limits.bursts):
                return False
            self._floor *= 0.2 if len(founders) else 0.01
            if len(founders):
                yield from self._fire_round(founders, founders[:0])
        return False

    def _top_up(self, wanted: Array) -> Generator[ShortTrajectories, Observations, bool]:
        """Fire bursts until each cell has had the `wanted` number. False if the limits do not allow that."""
        again = np.repeat(np.arange(len(self.fired)), np.maximum(wanted.astype(np.int64) - self.fired, 0))
        if not self._affords(len(again)):
            return False
        if len(again):
            yield from self._fire_round(again[:0], again)
        return True

    def explore(self) -> Exploring:
        """Cover the ground with ever finer cells, as far as it takes to judge a given λ."""
        alive = np.flatnonzero(self.seen.fate[: self._looked] == ALIVE)
        if not self._points.shape[1] or not self._affords(self.limits.new_cells * self.limits.bursts):
            return
        founders = alive[farthest(self._points[alive], self._distance[alive], _RADII[0], self.limits.new_cells)]
        yield from self._fire_round(founders, founders[:0])
        for radius in _RADII:
            covered = yield from self._cover(radius)
            # The second pass is fine enough to climb most slopes. The third is a bonus if the cells run out.
            self.closed = self.found_b and (self.closed or (covered and radius < _RADII[0]))
            if not covered:
                return
        for attempt in range(1, 9):
            if self.found_b:
                return
            # No burst gets any further, so the way is steep. More bursts from the rarest cells may.
            rare = self.chain.visits <= np.quantile(self.chain.visits, 0.3)
            if not (yield from self._top_up(rare * self.limits.bursts * 2**attempt)):
                return
            self.closed = (yield from self._cover(_RADII[-1] * 0.85**attempt)) and self.found_b

    def refine(self) -> Exploring:
        """Fire more bursts for a fit: everywhere, and then where they make the chance of reaching B most precise."""
        self.refined = True
        if (yield from self._top_up(self._relevant * 2 * self.limits.bursts)):
            yield from self._cover(_RADII[-1])
        for _ in range(3):
            chain, room = self.chain, self.limits.most_bursts - len(self._origins)
            squares = np.bincount(chain.moves.origin, chain.moves.chance * chain.ends**2)
            worth = np.sqrt(chain.visits * np.sqrt(squares))
            more = min(len(self._origins) // 3, room // 2, (self.budget - self.steps) / 2 / self.lags[-1])
            yield from self._top_up(self.fired + np.minimum(more * worth / worth.sum() + 0.5, 30 * self.limits.bursts))
            yield from self._cover(_RADII[-1])
