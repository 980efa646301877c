"""Which λ a run uses: whether to survey, and what follows from the survey."""

import dataclasses
import math
from contextlib import suppress

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.committor import contest
from farm.adaptation.committor.contest import GIVEN, NETWORK
from farm.adaptation.committor.order_quality import like_the_network, picture_of, with_smaller_a
from farm.adaptation.effort import effort_of
from farm.adaptation.plans import plan_for
from farm.errors import NoPathError, TrapError
from farm.methods.table import DEFAULT, METHODS
from farm.models.base import Model
from farm.models.fit import Fit
from farm.models.regions import MOST_FEATURES
from farm.notices import notice
from farm.records import Calibration, Design, OrderCheck, PilotEstimates, learned_design
from farm.results.order_check import HARMLESS_RARITY, HOPELESS_RARITY, WORTH_LEARNING, points_needed
from farm.runtime.scheduler import Routine
from farm.sampling.context import Goal, Run
from farm.sampling.preparation.calibration import measure_interval
from farm.sampling.preparation.pilot import first_pilot
from farm.sampling.preparation.survey import Survey
from farm.sampling.preparation.survey_stages import SurveyFailed
from farm.sampling.traps import OutOfBudget


class NoWayFound(NoPathError):
    """A goal's `search` has failed. The arguments are its steps, and whether a climb did once get to B."""


def _unchecked(reason: str) -> OrderCheck:
    return OrderCheck(f"λ was not checked for a missed channel or a slow variable: {reason}.")


def _why_not_survey(model: Model, design: Design, goal: Goal) -> str | None:
    """Give the reason why a λ that the user gave is not to be checked, if there is one."""
    # A run that stops at a target error stops early just when it has missed a channel, so that one is always checked.
    if goal.learn is False and not goal.error:
        return "`learn` is false"
    if not model.has_features:
        return "the model has no `features` to check it by"
    if not effort_of(model, design).surveys_unasked:
        return "a costly model is surveyed only with learn = true"
    if model.features(model.start[None]).shape[1] > tuning.MOST_UNASKED_FEATURES:
        return f"a model with over {tuning.MOST_UNASKED_FEATURES} features is surveyed only with learn = true"
    return None


def _run_size(
    design: Design, calibration: Calibration, goal: Goal, problem: PilotEstimates | None
) -> tuple[float, float]:
    """Foresee the points and the steps that the run would have with the given λ, if that is good."""
    if goal.points:
        trials = np.resize(design.trials, len(problem.p) if problem else design.stages)
        each = problem.trial_cost if problem else [calibration.interval] * design.stages
        points: float = goal.points * goal.blocks
        return points, points * (design.stride * calibration.interval + float(trials @ each))
    assert problem
    plan = plan_for(problem, DEFAULT, design)
    points = min(plan.points_for(goal.error) if goal.error else math.inf, (goal.budget or math.inf) / plan.cost)
    return points, points * plan.cost + calibration.steps


class _OrderChooser:
    """Runs a survey, and decides from it between the given λ and a learned one."""

    def __init__(self, run: Run, design: Design, calibration: Calibration, goal: Goal, needed: bool) -> None:
        """Unless the survey is `needed`, an error in the model only ends it."""
        self.run, self.design, self.calibration, self.goal = run, design, calibration, goal
        self.survey, self.more_steps = Survey(run, design, calibration, needed), 0
        self.most = (goal.budget or math.inf) / tuning.PREPARATION_SHARE
        self._search_limit = min(goal.budget or math.inf, goal.search or math.inf)
        self._is_cramped = False  # the budget has cut down the latest round of the contest
        self._frames = tuning.CONTEST_FRAMES * effort_of(run.model, design).survey_share

    @property
    def steps(self) -> int:
        return self.survey.steps + self.more_steps

    def _steps_at(self, price: float) -> float:
        """Foresee the steps that the goal would take at this price."""
        goal = self.goal
        if goal.points:
            return price * goal.points * goal.blocks / tuning.VARIANCE_PER_POINT
        return min(price / goal.error**2 if goal.error else math.inf, goal.budget or math.inf)

    def _hold_contest(self, replacing: bool = False) -> Routine[None]:
        """Refit and compare the guides, for as long as a better λ could repay that.

        When `replacing` a suspect λ, the price of that says nothing, so it goes on until another guide gets to B.
        """
        survey = self.survey
        names, steps = list(survey.guides), survey.scales.lag * self._frames
        usual, most = tuning.CONTEST_ROUNDS
        for number in range(most):
            if number >= usual and not (survey.check.is_waiting or survey.is_untried):
                break
            # Half of what is left stays for a later round. The network joins the names.
            affordable = (self.most - survey.steps) / 2 / (len(names) + 1)
            steps, self._is_cramped = min(steps, affordable), affordable < steps
            before = survey.steps
            yield from survey.compete(names, steps, tuning.SWEEPS)
            was_cheap = survey.steps - before < tuning.CHEAP_ROUND * before
            names, price = contest.survivors(survey.outcomes), min(contest.prices(survey.outcomes).values())
            steps = min(tuning.CONTEST_FAMILIES * price, max(2 * steps, tuning.SHARE_OF_SURVEY * survey.steps))
            share = tuning.SURVEY_SHARES[min(survey.rounds, len(tuning.SURVEY_SHARES)) - 1]
            lacks_a_guide = replacing and not survey.outcomes[survey.best_learned()].arrived
            if survey.check.is_unsettled or survey.is_untried or lacks_a_guide or was_cheap:
                share = math.inf
            if survey.steps + len(names) * steps > min(share * self._steps_at(price), self.most):
                break

    def _judge_given(self) -> OrderCheck:
        rarity, where = (0.0, 0.0) if self.survey.given_beats_network else self.survey.rarity(GIVEN)
        # The price of a λ that misses a channel is too low, since its ensembles never met that.
        gain = contest.gain(self.survey.outcomes, self.survey.best_learned()) if rarity <= HOPELESS_RARITY else None
        return OrderCheck("", rarity, where, gain)

    def _frozen(self, name: str) -> Fit:
        """Make the guide of this name the λ of a run."""
        survey = self.survey
        fit = survey.guides[name]
        assert fit
        if name != NETWORK:
            fit = like_the_network(fit, survey.network, survey.latest[name].frames)
        # A λ that changes with the time could keep a trial waiting for very long to get below any cut.
        # But A must not hold a state in which a reaction is being forced.
        fit = dataclasses.replace(fit, forcing=self.run.model.question.forcing)
        # Only on the lanes does a network take longer than the step itself.
        if (
            name == NETWORK
            and self.run.model.lanes > 1
            and self.design.steady
            and not (self.design.period or fit.forcing)
        ):
            fit = dataclasses.replace(fit, reading_interval=survey.reading_interval)
        if (survey.setting.timed and not fit.forcing) or self.design.begins_at_start:
            return fit
        return with_smaller_a(fit, survey.climbs.basin, survey.climbs.in_a)

    def _adopt(self, name: str, check: str, rival: float = 0.0) -> Routine[OrderCheck]:
        """Give the run the guide of this name, and calibrate for it. `check` and `rival` go into the record."""
        run, survey, known = self.run, self.survey, self.calibration
        fit, has_order, outcome = self._frozen(name), run.model.question.has_order, survey.outcomes[name]
        frames, climbs = survey.latest[name].frames, survey.climbs
        picture = picture_of(fit, climbs.geometry, climbs.basin, frames, run.model.feature_names(), has_order)
        gain = self._judge_given().gain if has_order and not fit.forcing else None
        is_measured = outcome.arrived and outcome.families >= contest.FAMILIES_TO_COMPARE
        if is_measured and self.design.steady:
            rival = max(rival, outcome.flux)
        # A distance leads every way alike, but a network follows only those that it has learned.
        if name == NETWORK and self._is_cramped and not is_measured:
            run.note(notice("learning_unfinished", steps=survey.steps))
        if name == NETWORK and not fit.forcing and (share := survey.lost_share):
            run.note(notice("channel_starved", share=share))
        run.use_learned(fit)
        interval, steps = yield from measure_interval(run, learned_design(self.design, fit), known)
        self.more_steps += steps
        # The learned A may leave out a side basin that the calibration never saw. Walkers need time to fill it.
        settling = 0 if survey.setting.timed else round(tuning.PATHS_TO_SETTLE * survey.scales.duration)
        calibration = dataclasses.replace(
            known, interval=interval, first=None, rounds=[], equilibration=max(known.equilibration, settling)
        )
        check = f"{check} The best guide was {name}."
        return OrderCheck(check, 0.0, 0.0, gain, rival or None, fit, picture, calibration, guide=name)

    def learn_as_asked(self) -> Routine[OrderCheck]:
        """Learn λ, because the user asked for that or gave none."""
        survey = self.survey
        if (yield from survey.explore(self.most, self._search_limit)):
            yield from self._hold_contest()
        # A `budget` may cut the contest short, and the climbs have shown that there is a way.
        if survey.check.found_b or (survey.rounds and self.goal.budget):
            if not contest.given_is_better(survey.outcomes, name := survey.best_learned()):
                return (yield from self._adopt(name, "λ was learned from a survey."))
            self.run.note(notice("given_order_better"))
            check = "λ was learned from a survey, but the given one was measured to be cheaper, and was kept."
            # A network that has done worse is no judge of the given λ, unless it may have met a far slower channel.
            rarity, where = survey.rarity(GIVEN) if survey.check.is_unsettled else (0.0, 0.0)
            return OrderCheck(check, rarity, where, contest.gain(survey.outcomes, name), unused_fit=self._frozen(name))
        if self.goal.search:
            raise NoWayFound(survey.steps, bool(survey.rounds))
        if not self.run.model.question.has_order:
            more = "Raise the `budget`. Or check" if self.goal.budget else "Check"
            raise NoPathError(
                f"The survey found no way to B in {survey.steps:,} steps, so no λ could be learned. {more} that B "
                "can be reached, and that the `features` change on the way there. Or give the model an `order`, which "
                "an event with a chance below about 1e-50 needs in any case."
            )
        self.run.note(notice("survey_found_no_way", steps=survey.steps))
        return _unchecked("the survey did not reach B")

    def try_forcing(self) -> Routine[OrderCheck | None]:
        """Learn a λ for the forced model, if its slow reactions carry any of the rate. Otherwise return None."""
        run, survey, forcing = self.run, self.survey, self.run.model.question.forcing
        assert forcing
        names = ", ".join(map(repr, forcing.names))
        yield from survey.explore(self.most, self._search_limit)
        # A reaction is cleared by paths that went through it and weighed little, and never by a lack of paths.
        if not survey.forced_share:
            run.note(notice("slow_reactions_unchecked", names=names))
            return None
        if survey.forced_share <= tuning.IDLE_SHARE:
            run.note(notice("slow_reactions_idle", names=names), now=False)
        elif self.goal.learn is False:
            run.note(notice("slow_reactions_missed", names=names, share=survey.forced_share))
        else:
            yield from self._hold_contest()
            check = f"Slow reactions matter, so they were forced, and λ was learned to follow them: {names}."
            verdict = yield from self._adopt(survey.best_learned(), check)
            return dataclasses.replace(verdict, forced_share=survey.forced_share)
        return None

    def _is_untrusted(self, verdict: OrderCheck, points: float) -> bool:
        """Whether the given λ has points that are too rare for a run with so many."""
        affordable = verdict.rarity < tuning.AFFORDABLE_RARITY and not self.goal.points
        trusted = points_needed(verdict.rarity) <= points or affordable
        return verdict.rarity > HARMLESS_RARITY and (verdict.rarity > HOPELESS_RARITY or not trusted)

    def _replace_given(self, points: float, earlier: list[OrderCheck]) -> Routine[OrderCheck]:
        """Learn a λ in the place of a suspect one. If none takes its place, give the verdict on that one."""
        run, design, survey = self.run, self.design, self.survey
        yield from self._hold_contest(replacing=True)
        verdict, name = self._judge_given(), survey.best_learned()
        # A fit that has lost a channel finds little fault. So to clear λ it must find none, and not be alone in that.
        doubts = [each for each in earlier if self._is_untrusted(each, points)]
        is_cleared = verdict.rarity <= HARMLESS_RARITY and len(doubts) < len(earlier)
        if not (is_cleared or self._is_untrusted(verdict, points)):
            verdict = doubts[-1]
        if not (self._is_untrusted(verdict, points) and survey.outcomes[name].arrived):
            return verdict
        assert run.first_pilot
        problem, self.more_steps = run.first_pilot
        check = (
            f"The given λ cannot be trusted, so λ was learned: at λ = {design.sign * verdict.where:.3g}, a tenth "
            f"of the rate may come from one point in {float(f'{verdict.rarity:.2g}'):,.0f}. The interfaces are "
            "values of the learned λ."
        )
        return (yield from self._adopt(name, check, math.prod(problem.p) * design.stride / problem.point_cost))

    def check_given(self) -> Routine[OrderCheck]:
        """Check the given λ, and replace it if it cannot be trusted and the settings allow that."""
        run, design, goal, survey = self.run, self.design, self.goal, self.survey
        may_replace = goal.placing and goal.learn is None and not run.manifest.groups
        if goal.placing or not goal.points:
            try:
                run.first_pilot = yield from first_pilot(run, design, self.calibration, goal)
            except (TrapError, OutOfBudget):
                raise
            except NoPathError:
                with suppress(SurveyFailed):
                    if may_replace and (yield from survey.explore(self.most, goal.budget or math.inf)):
                        yield from self._hold_contest()
                        check = "No path got to B along the given λ, so λ was learned."
                        return (yield from self._adopt(survey.best_learned(), check))
                raise
        points, steps = _run_size(design, self.calibration, goal, run.first_pilot and run.first_pilot[0])
        if survey.climbs.least_steps() > steps:
            return _unchecked("a survey would cost more than the run")
        if survey.climbs.least_steps() > self.most:
            return _unchecked("a survey would take over a third of the `budget`")
        if not (yield from survey.explore(*(min(times * steps, self.most) for times in tuning.MOST_CHECKING))):
            run.note(notice("check_unfinished", steps=survey.steps))
            return _unchecked(f"the survey had found no way to B after {survey.steps:,} steps")
        # A small round clears most λ. One that it does not clear gets a larger, and a better fit.
        verdicts = []
        for size, sweeps in tuning.CHECKING_ROUNDS:
            each = size * min(survey.scales.lag * self._frames, tuning.CHECKING_SHARE * steps)
            each = min(each, self.most / (2 * len(tuning.CHECKING_ROUNDS)))  # two guides in each round
            yield from survey.compete([GIVEN], each, sweeps)
            verdicts.append(verdict := self._judge_given())
            if survey.check.found_b and verdict.rarity <= HARMLESS_RARITY and (verdict.gain or 0) < WORTH_LEARNING:
                break
        if survey.check.is_blind:
            return _unchecked("the `features` do not show the way to B")
        if may_replace and any(self._is_untrusted(each, points) for each in verdicts):
            verdict = yield from self._replace_given(points, verdicts)
            if verdict.fit:
                return verdict
        if not survey.check.found_b and verdict.rarity <= HOPELESS_RARITY:
            run.note(notice("check_unfinished", steps=survey.steps))
            return _unchecked(f"the survey's guides had not led to B after {survey.steps:,} steps")
        kept = "and found poor. It was kept, as the settings ask" if verdict.rarity > HOPELESS_RARITY else "and kept"
        return dataclasses.replace(verdict, check=f"The given λ was checked against a survey, {kept}.")


def _with_forcing(
    run: Run, design: Design, calibration: Calibration, goal: Goal
) -> Routine[tuple[OrderCheck | None, int]]:
    """Survey the model with its slow reactions forced, and keep it so only if they matter. Also return the steps."""
    assert calibration.forcing
    unforced, names = run.model, ", ".join(map(repr, calibration.forcing.names[: tuning.MOST_FORCED]))
    if len(calibration.forcing.names) > tuning.MOST_FORCED or unforced.plain(unforced.start).size > MOST_FEATURES:
        run.note(notice("slow_reactions_unchecked", names=f"{names} and any others"))
        return None, 0
    run.use_model(unforced.with_forcing(calibration.forcing))
    chooser = _OrderChooser(run, design, calibration, goal, needed=True)
    if not (verdict := (yield from chooser.try_forcing())):
        run.use_model(unforced)
    return verdict, chooser.steps


def _decide(run: Run, design: Design, calibration: Calibration, goal: Goal) -> Routine[tuple[OrderCheck, int]]:
    """Decide which λ the run uses. Also return the steps that this took."""
    if not METHODS[design.method].fires_trials:
        return OrderCheck("Brute force does not depend on λ."), 0
    steps, asked = 0, bool(goal.learn or not run.model.question.has_order) and not run.manifest.groups
    if calibration.forcing:
        forced, steps = yield from _with_forcing(run, design, calibration, goal)
        if forced:
            return forced, steps
    if not asked and (reason := _why_not_survey(run.model, design, goal)):
        return _unchecked(reason), steps
    chooser = _OrderChooser(run, design, calibration, goal, needed=asked)
    try:
        verdict = yield from chooser.learn_as_asked() if asked else chooser.check_given()
    except SurveyFailed:
        verdict = _unchecked("the model raised an error in the survey, which learn = true would show")
    return verdict, steps + chooser.steps


def choose_order(run: Run, design: Design, calibration: Calibration, goal: Goal) -> Routine[tuple[Design, Calibration]]:
    """Return the design and calibration for the λ that the run uses. If that is learned, the run's model gets it."""
    if (verdict := run.manifest.verdict) is None:
        manifest = run.manifest
        # Once the interfaces are settled it is too late for another λ. But the way to a new B must still be checked.
        if (manifest.problem or manifest.groups) and not (
            manifest.revisions and "learning" in manifest.preparation_steps
        ):
            return design, calibration
        verdict, steps = yield from _decide(run, design, calibration, goal)
        if verdict.fit:
            run.first_pilot = None
            run.store.remove_pilot()
            if run.model.question.has_order and not goal.learn:
                run.note(notice("order_replaced", text=verdict.check))
        with run.store.editing() as manifest:
            steps += manifest.preparation_steps.get("learning", 0)
            manifest.verdict, manifest.preparation_steps["learning"] = verdict, steps
    for name in ("survey", "calibration"):
        run.store.part(name).folder.remove()
    if not (verdict.fit and verdict.calibration):
        return design, calibration
    if not run.model.question.fit:
        run.use_learned(verdict.fit)
    return learned_design(design, verdict.fit), verdict.calibration
