"""How much care a run can afford, by what a step of its model costs.

A model names its row in `step_cost`, and the setting of that name overrides it. The row never comes from a clock, since
it decides the bits. Fields marked † can cost correctness if they are lowered: see `tuning`.
"""

import math
from typing import NamedTuple

from farm.models.base import Model
from farm.records import Design


class Effort(NamedTuple):
    """One row of the table. The defaults are for a step that is cheap, but runs one trajectory at a time."""

    # The calibration
    warm_start: bool = False  # its walkers go on into the basin run, so that no step is thrown away
    watches_coordinates: bool = False  # † every coordinate must equilibrate, and not only λ and the crossings
    crossings_per_walker: int = 4  # † in its last round, to know how often they come
    episode_crossings: int = 32  # the same in all, with a deadline
    most_episode_walkers: int = 2**16  # that it tries, to find those crossings
    excursions: int = 256  # trajectories from the start, with `from_start`; the long ones that count are few
    patience: int = 512  # decorrelation times that a walker waits for its first crossing, before the run is refused
    steps_without_change: float = math.inf  # in all, after which a λ that has never changed is refused at once
    steps_until_trapped: int = 2**23  # in all, before walkers that have stopped crossing are taken to be trapped

    # The basin run
    fewest_walkers: int = 16  # † each is a family, and the error bar needs several
    most_walkers: int = 256  # more would hardly improve the error bar
    brief_walkers: tuple[int, int] = (32, 2**16)  # † the fewest and most, where each sees one episode or one phase
    windows: int = 4  # each ends with all workers waiting for the last, and is a point to resume from
    short_tasks: bool = False  # a task gets one trajectory or a few steps, since that spreads well and loses little

    # The survey and the pilot
    surveys_unasked: bool = True  # † λ is checked even without learn = true
    survey_share: float = 1.0  # † of the usual walkers in a survey
    pilot_counts: bool = False  # it is the first block, and scouts choose its stages as it goes
    pilot_points: int = 200  # at least; fewer would place the interfaces by luck
    speed_pilot_growth: float = 5.0  # times its points, for the pilots that compare speeds of moving interfaces
    interface_speeds: tuple[float, ...] = (0.06, 0.25, 0.5, 0.75)  # in shares of the way to B, by the deadline
    forecast_pilots: int = 3  # further ones that `farm plan` may run, to find rare and heavy families

    # The sampling
    harmless_tree_points: float = 1e7  # a run of branched growth that cannot exceed this is not sized up first
    doublings: int = 2  # † of a run that has met its error, while its result is in doubt
    largest_rate_error: float = 0.1  # † in a rate matrix; with fewer families, a minor exit's heavy ones go unseen

    # Trials that take far too long
    least_patience: int = 2**16  # steps; any trial may take so many
    patience_in_rounds: int = 64  # times the steps in which the basin was seen to forget, if that is more
    trap_walkers: int = 32  # that go on from such a trial, to see whether it is in a trap
    trap_watch: int = 4  # times the patience, for which they do

    # The defaults of the analyses
    checked_points: int = 2000  # at each interface, whose features are computed to check λ by the trials
    plotted_paths: int = 1000
    stationary_trials: int = 10_000
    stationary_walkers: int = 1024


EFFORTS = {
    # Nanoseconds: a short vector of numbers, stepped in SIMD lanes.
    "tiny": Effort(
        watches_coordinates=True,
        crossings_per_walker=16,
        patience=16_384,
        steps_until_trapped=2**27,
        most_walkers=1024,
        windows=2,
    ),
    # About a microsecond: an SDE on a small array.
    "low": Effort(),
    # Unknown, and perhaps long: a user's own step on a small state.
    "medium": Effort(warm_start=True),
    # Many microseconds or more: an outside engine, or a large state.
    "high": Effort(
        warm_start=True,
        episode_crossings=8,
        excursions=16,
        most_episode_walkers=256,
        steps_without_change=2**11,
        steps_until_trapped=2**16,
        fewest_walkers=8,
        brief_walkers=(16, 4096),
        windows=16,
        short_tasks=True,
        surveys_unasked=False,
        survey_share=0.5,
        pilot_counts=True,
        pilot_points=100,
        speed_pilot_growth=1.0,
        interface_speeds=(0.06, 0.5),
        forecast_pilots=0,
        harmless_tree_points=1e5,
        doublings=1,
        largest_rate_error=0.25,
        least_patience=2**11,
        patience_in_rounds=16,
        trap_walkers=8,
        trap_watch=1,
        checked_points=500,
        plotted_paths=10,
        stationary_trials=100,
        stationary_walkers=32,
    ),
}


def step_cost_of(model: Model, design: Design | None = None) -> str:
    """Name the row of the table that applies: the one that the user chose, or else the model's own."""
    return design.step_cost if design and design.step_cost != "auto" else model.step_cost


def effort_of(model: Model, design: Design | None = None) -> Effort:
    """Look up the row of the table that applies."""
    return EFFORTS[step_cost_of(model, design)]
