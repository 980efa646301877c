"""The routine of a rate matrix. Each round brings its runs to their goals, and then records what the next one does."""

import math
from functools import partial
from typing import Protocol

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.allocation import affordable_variances
from farm.adaptation.effort import EFFORTS
from farm.analysis.genealogy import Genealogy
from farm.analysis.points import count_at, last_points
from farm.arrays import Array
from farm.errors import FarmError, NoPathError
from farm.models.base import Model
from farm.records import Design
from farm.results.rate_matrix import Matrix, arrivals_in
from farm.results.result import exit_values, values_of
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Routine, Together
from farm.sampling.context import Goal, Run
from farm.sampling.matrix.entries import follow_entries
from farm.sampling.preparation.order_check import NoWayFound
from farm.sampling.run import full_run
from farm.sampling.study import guarded, placed
from farm.sampling.trap_advice import Trapped, as_further_state
from farm.sampling.traps import OutOfBudget
from farm.store import studies
from farm.store.manifest import ExitRun, MatrixManifest
from farm.store.store import Store
from farm.theory import markov

_ROOM_FOR_A_CLIMB = 4  # times the steps of a survey so far; with a smaller budget, it may have ended for lack of steps
_LEAST_ERROR = 1e-5  # that a run can be asked for
_LEAST_GAIN = 0.99  # a run is always asked for so much less than its error, or it might stop where it is


class Runs(Protocol):
    """What makes the runs of a matrix."""

    model: Model

    def given_starts(self, state: int) -> Array | None: ...

    def state_of(self, states: Array) -> Array: ...

    def begin(
        self, run: ExitRun, starts: Array, error: float, budget: int | None, store: Store, progress: Progress
    ) -> tuple[Run, Design, Goal]: ...

    def unlearned(self, run: ExitRun, starts: Array, store: Store, progress: Progress) -> tuple[Run, Design]: ...


class Rounds:
    def __init__(self, runs: Runs, store: Store, manifest: MatrixManifest, progress: Progress) -> None:
        self.runs, self.store, self.manifest, self.progress = runs, store, manifest, progress
        self.states, self.error, self.budget = manifest.states, manifest.settings["error"], manifest.settings["budget"]
        self.rough = min(tuning.ROUGH_RATE_ERROR, tuning.ROUGH_LOOSENESS * (self.error or 1))
        step_cost = manifest.settings["step_cost"]
        self.effort = EFFORTS[runs.model.step_cost if step_cost == "auto" else step_cost]
        self._walkers = max(tuning.FEWEST_ENTRIES, self.effort.excursions)
        self._done: dict[str, tuple[float, int | None]] = {}  # the goal that each run has met under this driver

    def _starts(self, state: int) -> Array:
        if (given := self.runs.given_starts(state)) is not None:
            return given
        arrivals = self.store.run(self.manifest.start_runs[self.states[state]]).states("arrivals")
        assert arrivals is not None
        count = min(len(arrivals), self.effort.fewest_walkers // tuning.ARRIVALS_AS_STARTS)
        return arrivals[:: len(arrivals) // count][:count]

    @property
    def _rough_budget(self) -> int | None:
        """The steps that each run may take at first. If all exits exist, that leaves half of the budget."""
        return self.budget and max(1, self.budget // (2 * len(self.states) * (len(self.states) - 1)))

    def _title(self, run: ExitRun) -> str:
        title = f"the run from {self.states[run.source]!r}"
        if run.is_first or run.target is None:
            return title
        return f"{title} to {self.states[run.target]!r}"

    def _label(self, run: ExitRun) -> str:
        return f"{self._title(run)}, whose A is that state"

    def _failure(self, run: ExitRun, error: NoPathError, budget: int | None) -> str:
        """Name the warning for a run that found no path, or raise its error if that concerns the whole matrix."""
        if isinstance(error, NoWayFound):
            run.lost_steps, once_arrived = error.args
            if budget and budget < min(run.search or math.inf, _ROOM_FOR_A_CLIMB * run.lost_steps):
                return "exit_unsearched"
            if run.is_first:
                return "exit_unmeasured" if once_arrived else "state_never_left"
            return "exit_unmeasured" if once_arrived or self._was_seen(run) else "exit_unseen"
        if isinstance(error, Trapped):
            raise as_further_state(error, self.states[run.source], self.states)
        manifest = self.store.run(run.name).run_manifest()
        if isinstance(error, OutOfBudget):
            traps = (each.text.partition(" The run waits")[0] for each in manifest.notes if each.code == "brief_trap")
            raise NoPathError(
                f"Some trials out of {self.states[run.source]!r} take very long, and the `budget` cannot pay for "
                f"enough of them. {' '.join(traps)} Raise it, or add any state that holds them up, with another --out."
            )
        if not manifest.verdict:
            raise placed(error, self._label(run))
        return "exit_unmeasured"

    def _was_seen(self, run: ExitRun) -> bool:
        """Whether the first run out of this run's source had arrivals in its target."""
        assert run.target is not None
        first = values_of(self.store.run(ExitRun(run.source, is_first=True).name))
        return bool(arrivals_in(first, self.states[run.target])[0])

    def _advance(self, run: ExitRun) -> Routine[None]:
        """Bring a run to its present goal."""
        starts, store = self._starts(run.source), self.store.run(run.name)
        error = min(run.error or self.rough, self.rough)
        budget = self._rough_budget and max(run.budget or 0, self._rough_budget)
        if run.is_first and all(map(self.runs.model.is_absorbing, starts)):
            run.failure = "state_absorbing"
        if self._done.get(run.name) == (error, budget) or run.failure:
            return
        if self.progress.is_shown:
            self.progress.say(f"Now {self._title(run)}, to an error of {error:.2g}")
        started, design, goal = self._begin(run, error, budget)
        started.is_one_of_many = True
        goal, failures = goal._replace(later_error=self.error, search=run.search or math.inf), list[NoPathError]()
        yield from guarded(full_run(started, design, goal), self._label(run), failures)
        if failures:
            run.failure = self._failure(run, failures[0], budget)
        elif not values_of(store)["rate"] > 0:
            run.failure = "exit_unmeasured"
        else:
            self._done[run.name], run.lost_steps = (error, budget), 0
        self.progress.estimate = {}
        self.store.save(self.manifest)

    def _begin(self, run: ExitRun, error: float, budget: int | None) -> tuple[Run, Design, Goal]:
        try:
            return self.runs.begin(
                run, self._starts(run.source), error, budget, self.store.run(run.name), self.progress
            )
        except FarmError as refusal:
            raise placed(refusal, self._label(run)) from None

    def _keep_arrivals(self, run: ExitRun) -> None:
        """Keep some states in which a run's paths entered its target, for that state's starts and its test."""
        store = self.store.run(run.name)
        if store.states("arrivals") is None:
            genealogy = Genealogy(store)
            states = last_points(genealogy, min(count_at(genealogy), 2 * self._walkers)).state.values
            states = states[self.runs.state_of(states) == run.target]
            store.save_states("arrivals", states[np.random.default_rng(0).permutation(len(states))[: self._walkers]])

    def _further_runs(self, first: ExitRun, matrix: Matrix) -> list[ExitRun]:
        """Let a state's first run give the rate of its main exit, if it has one, and list a run for each other."""
        others = [each for each in range(len(self.states)) if each != first.source]
        shares = {each: arrivals_in(matrix.values[first.name], self.states[each])[0] for each in others}
        first.target = next((each for each in others if shares[each] >= tuning.MAIN_EXIT), None)
        search = tuning.SEARCH_SHARE * self.store.run(first.name).run_manifest().preparation_steps["learning"]
        further = (each for each in others if each != first.target)
        return [ExitRun(first.source, False, each, search=None if shares[each] else search) for each in further]

    def _add_runs(self, matrix: Matrix) -> bool:
        """Add runs for the exits of new states, and for the states that are now reached. Return whether any were."""
        manifest, before = self.manifest, len(self.manifest.exits)
        followed = {run.source for run in manifest.exits if run.target is not None}
        for first in matrix.first.values():
            if first.source not in followed and not first.failure:
                manifest.exits += self._further_runs(first, matrix)
        begun = set(matrix.first)
        for run in manifest.exits[:before]:
            if run.target is not None and not run.failure:
                self._keep_arrivals(run)
                if run.target not in begun:
                    begun.add(run.target)
                    manifest.start_runs[self.states[run.target]] = run.name
                    manifest.exits.append(ExitRun(run.target, is_first=True))
        return len(manifest.exits) > before

    def _search_further(self, matrix: Matrix) -> bool:
        """Lift the limit of each search that failed, if there is no other way to its target. Return whether any was."""
        lifted = False
        for run in self.manifest.exits:
            is_limited = run.failure == "exit_unseen" and run.search and run.target is not None
            if is_limited and not next(markov.main_routes(matrix.rates, run.source, run.target or 0), None):
                run.failure, run.search, lifted = None, None, True
        return lifted

    def _tighten(self, matrix: Matrix) -> bool:
        """Lower the errors of the runs that do most for the goal. Return False if it is met, or out of reach."""
        if not matrix.runs:
            return False
        weights = matrix.derivatives().reshape(-1, len(matrix.runs)) ** 2
        present, error = np.nan_to_num(matrix.spreads, nan=1.0) ** 2, self.error or _LEAST_ERROR
        left = tuning.LAST_SHARE * (self.budget - matrix.steps) if self.budget else math.inf
        if (weights @ present).max() <= error**2:
            # A rate that matters to nothing else must still have an error bar that can be trusted.
            weights, error = np.eye(len(present)), max(error, self.effort.largest_rate_error)
        if (weights @ present).max() <= error**2 or left < tuning.LEAST_ROUND_SHARE * (self.budget or 0):
            return False
        values = [matrix.values[run.name] for run in matrix.runs]
        prices = present * [float(each["cost"] * each["block_points"].sum()) for each in values]
        wanted, is_tighter = affordable_variances(weights, prices, present, error, left), False
        for run, own, price, now, then in zip(matrix.runs, values, prices, present, wanted, strict=True):
            if then >= now:
                continue
            if now > tuning.LONGEST_HOP**2 * then:
                then *= tuning.FIRST_HOP**2
            # A first run's goal is for the rate of all its exits together.
            reached = float(np.nan_to_num(own["rate_error"] / own["rate"], nan=1.0))
            goal = max(float(f"{reached * min(math.sqrt(then / now), _LEAST_GAIN):.3g}"), _LEAST_ERROR)
            budget = self.budget and int(own["steps"] + price * (1 / then - 1 / now) / tuning.LAST_SHARE**2)
            if budget and goal >= (run.error or 1) and budget <= (run.budget or 0):
                # It could do nothing with the steps that it was given, as when its walkers are slow to equilibrate.
                budget = int(own["steps"] + min(2 * ((run.budget or 0) - own["steps"]), left / len(values)))
            if goal < (run.error or 1) or (budget or 0) > max(run.budget or 0, self._rough_budget or 0):
                run.error, run.budget, is_tighter = min(goal, run.error or 1), budget, True
        return is_tighter

    def _test_entries(self, state: int, matrix: Matrix) -> Routine[None]:
        """Test that a state forgets from where it was entered, unless that has been done for all its ways in."""
        manifest, first = self.manifest, matrix.first[state]
        ways = {run.source: self.store.run(run.name) for run in matrix.runs if run.target == state}
        is_tested = any((each.state, each.sources) == (state, list(ways)) for each in manifest.entries)
        if is_tested or not ways or first.failure == "state_absorbing":
            return
        run, design = self.runs.unlearned(first, self._starts(state), self.store.run(first.name), self.progress)
        found = yield from follow_entries(run, design, state, ways, self._walkers)
        others = [each for each in manifest.entries if each.state != state]
        manifest.entries = sorted([*others, found], key=lambda each: each.state)
        self.store.save(manifest)
        run.store.part("entries").folder.remove()

    def until_goal(self) -> Routine[None]:
        """Take the matrix from wherever its store has got to its end."""
        manifest = self.manifest
        studies.begin(self.store, manifest)
        while True:
            yield Together(map(self._advance, list(manifest.exits)))
            matrix = Matrix(manifest, exit_values(self.store, manifest))
            if not self._add_runs(matrix):
                # A first run may only just have been given its target.
                matrix = Matrix(manifest, matrix.values)
                if not (self._search_further(matrix) or self._tighten(matrix)):
                    break
            self.store.save(manifest)
        yield Together(map(partial(self._test_entries, matrix=matrix), matrix.first))
        manifest.complete = True
        self.store.save(manifest)
