"""Which λ a run uses: whether to survey, and what follows from the survey."""

import dataclasses
import math

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.adaptation.plans import plan_for
from farm.errors import NoPathError
from farm.methods.table import DEFAULT, METHODS
from farm.models.base import Model
from farm.notices import notice
from farm.records import Calibration, Design, OrderCheck, PilotEstimates, learned_design
from farm.results.order_check import HARMLESS_RARITY, HOPELESS_RARITY, points_needed
from farm.runtime.scheduler import Routine
from farm.sampling.context import Goal, Run
from farm.sampling.preparation.calibration import measure_basin
from farm.sampling.preparation.pilot import first_pilot


def _unchecked(reason: str) -> OrderCheck:
    return OrderCheck(f"λ was not checked for a missed channel or a slow variable: {reason}.")


def _why_not_survey(model: Model, design: Design, goal: Goal) -> str | None:
    """Give the reason why a λ that the user gave is not to be checked, if there is one."""
    # A run that stops at a target error stops early just when it has missed a channel, so that one is always checked.
    if goal.learn is False and not goal.error:
        return "`learn` is false"
    if not model.has_features:
        return "the model has no `features` to survey it by"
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

    def __init__(self, run: Run, design: Design, calibration: Calibration, goal: Goal) -> None:
        # SciPy's graphs and optimisers take a while to import, and many runs need none.
        from farm.sampling.preparation.survey import Surveyor

        self.run, self.design, self.calibration, self.goal = run, design, calibration, goal
        self.asked = goal.learn or not run.model.question.has_order
        self.surveyor = Surveyor(run, design, calibration, needed=self.asked)
        self.survey, self.more_steps = self.surveyor.survey, 0
        self.most = (goal.budget or math.inf) / tuning.PREPARATION_SHARE

    def _explore(self, budget: float) -> Routine[None]:
        self.survey.budget = min(budget, self.most)
        yield from self.surveyor.follow(self.survey.look())
        yield from self.surveyor.follow(self.survey.explore())

    def _judge_given(self) -> OrderCheck:
        from farm.adaptation.committor.order_quality import judge_given

        return OrderCheck("", *judge_given(self.survey, self.design.sign * self.design.interfaces[0]))

    def _learn(self, check: str, rival: float | None = None) -> Routine[OrderCheck]:
        """Fit a λ to the survey, give it to the run, and calibrate for it. `check` and `rival` go into the record."""
        from farm.adaptation.committor.order_quality import judge_fit

        run, survey, known = self.run, self.survey, self.calibration
        survey.budget = self.most
        if not survey.refined:
            yield from self.surveyor.follow(survey.refine())
        fit, picture = yield from self.surveyor.fit()
        gain = self._judge_given().gain if run.model.question.has_order else None
        run.use_learned(fit)
        # The basin is the same, so only how often the new first interface is crossed has to be measured.
        design = dataclasses.replace(
            learned_design(self.design, fit), equilibration=known.decorrelation_steps // 8, warm_walkers=0
        )
        again, _ = yield from measure_basin(run, design, placing=False)
        self.more_steps += again.steps
        if not survey.closed:
            check += " The survey met its limits before it had covered all ground, so a channel may have gone unseen."
        # The learned A may leave out a side basin that the calibration never saw. Walkers need time to fill it.
        settling = (
            0 if survey.timed else min(survey.settling_steps(), tuning.MOST_FURTHER_EQUILIBRATION * known.equilibration)
        )
        calibration = dataclasses.replace(
            known, interval=again.interval, first=None, rounds=[], equilibration=max(known.equilibration, settling)
        )
        return OrderCheck(check, *judge_fit(survey, fit), gain, rival, fit, picture, calibration)

    def learn_as_asked(self) -> Routine[OrderCheck]:
        """Learn λ, because the user asked for that or gave none."""
        yield from self._explore(math.inf)
        if self.survey.found_b:
            return (yield from self._learn("λ was learned from a survey."))
        if not self.run.model.question.has_order:
            raise NoPathError(
                f"The survey found no way to B in {self.survey.steps:,} steps, so no λ could be learned. Check that B "
                "can be reached, and that the `features` change on the way there. Or give the model an `order`."
            )
        self.run.note(notice("survey_found_no_way", steps=self.survey.steps))
        return _unchecked("the survey did not reach B")

    def check_given(self) -> Routine[OrderCheck]:
        """Check the given λ, and replace it if it cannot be trusted and the settings allow that."""
        from farm.adaptation.committor.order_quality import is_suspect

        run, design, goal, survey = self.run, self.design, self.goal, self.survey
        may_replace = goal.placing and goal.learn is None
        if goal.placing or not goal.points:
            try:
                run.first_pilot = yield from first_pilot(run, design, self.calibration, goal)
            except NoPathError:
                if may_replace:
                    yield from self._explore(math.inf)
                    if survey.found_b and not self.surveyor.failed:
                        return (yield from self._learn("No path got to B along the given λ, so λ was learned."))
                raise
        points, steps = _run_size(design, self.calibration, goal, run.first_pilot and run.first_pilot[0])
        if survey.least_steps() > min(steps, self.most):
            return _unchecked("a survey would cost more than the run")
        yield from self._explore(steps)
        if survey.found_b and is_suspect(survey, design.sign * design.interfaces[0]):
            yield from self.surveyor.follow(survey.refine())
        if self.surveyor.failed:
            return _unchecked("the model raised an error in the survey, which learn = true would show")
        # A survey that is not complete cannot clear λ, but what it has seen may be enough to condemn it.
        if not survey.closed and not (survey.found_b and self._judge_given().rarity > HOPELESS_RARITY):
            return _unchecked(f"the survey had not covered all ways to B after {survey.steps:,} steps")
        verdict = self._judge_given()
        trusted = points_needed(verdict.rarity) <= points or (
            verdict.rarity < tuning.AFFORDABLE_RARITY and not goal.points
        )
        if may_replace and verdict.rarity > HARMLESS_RARITY and (verdict.rarity > HOPELESS_RARITY or not trusted):
            assert run.first_pilot
            problem, self.more_steps = run.first_pilot
            check = (
                f"The given λ cannot be trusted, so λ was learned: at λ = {design.sign * verdict.where:.3g}, a tenth "
                f"of the rate may come from one point in {float(f'{verdict.rarity:.2g}'):,.0f}. The interfaces are "
                "values of the learned λ."
            )
            return (yield from self._learn(check, math.prod(problem.p) * design.stride / problem.point_cost))
        kept = "and found poor. It was kept, as the settings ask" if verdict.rarity > HOPELESS_RARITY else "and kept"
        return dataclasses.replace(verdict, check=f"The given λ was checked against a survey, {kept}.")


def choose_order(run: Run, design: Design, calibration: Calibration, goal: Goal) -> Routine[tuple[Design, Calibration]]:
    """Return the design and calibration for the λ that the run uses. If that is learned, the run's model gets it."""
    if (verdict := run.manifest.verdict) is None:
        if run.manifest.problem or run.manifest.groups:
            # The interfaces are settled, so it is too late for another λ.
            return design, calibration
        steps = 0
        if not METHODS[design.method].fires_trials:
            verdict = OrderCheck("Brute force does not depend on λ.")
        elif run.model.question.has_order and not goal.learn and (reason := _why_not_survey(run.model, design, goal)):
            verdict = _unchecked(reason)
        else:
            chooser = _OrderChooser(run, design, calibration, goal)
            verdict = yield from chooser.learn_as_asked() if chooser.asked else chooser.check_given()
            steps = chooser.survey.steps + chooser.more_steps
            if verdict.fit:
                run.first_pilot = None
                run.store.remove_pilot()
                if not chooser.asked:
                    run.note(notice("order_replaced", text=verdict.check))
        with run.store.editing() as manifest:
            manifest.verdict, manifest.preparation_steps["learning"] = verdict, steps
    for name in ("survey", "calibration"):
        run.store.part(name).folder.remove()
    if not (verdict.fit and verdict.calibration):
        return design, calibration
    if not run.model.question.fit:
        run.use_learned(verdict.fit)
    return learned_design(design, verdict.fit), verdict.calibration
