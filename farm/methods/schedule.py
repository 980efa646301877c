"""How many walkers a block's basin run has, and for how many windows of what length they walk."""

import math
from dataclasses import dataclass

import numpy as np

from farm.arrays import Array
from farm.methods.calibration import Calibration
from farm.methods.design import Design
from farm.models.base import Model

WINDOW_BYTES = 2**25
_ENOUGH_FAMILIES = 32
_MOST_FAMILIES = 1024
_MOST_WALKERS = 2**16


@dataclass(frozen=True)
class Schedule:
    """The basin run of one block. It depends on the settings and the calibration, never on the workers."""

    walkers: int
    equilibration: tuple[int, ...]  # the steps of each window that is thrown away
    planned: int  # windows
    window: int  # steps of a planned window
    extra: int  # steps of a window that is added
    segments: int  # families per walker
    needed: int  # crossings
    interval: float  # the expected steps between a walker's crossings
    starts: int = 1
    kin: int = 1  # walkers per family
    episodic: bool = False  # each walker runs from the start to the deadline, and again
    brief: bool = False  # an episode ends after its first step, and trials do all the rest
    inherited: int = 0  # if the walkers are the calibration's, the steps that each took there

    @property
    def families(self) -> int:
        return self.walkers // self.kin * self.segments

    def family(self, segment: int, walker: Array) -> Array:
        return np.asarray((segment * self.walkers // self.kin) + walker % (self.walkers // self.kin))

    def steps(self, window: int) -> int:
        return self.window if window < self.planned else self.extra

    def segment(self, window: int) -> int:
        return min(window * self.segments // self.planned, self.segments - 1)


def walker_count(lanes: int, costly: bool, steps: float, equilibration: int) -> int:
    """More walkers give a surer error bar and more tasks, until their equilibration is an eighth of the basin run."""
    fewest, most = (lanes, 1024) if lanes > 1 else (8 if costly else 16, 256)
    return min(max(int(steps / (8 * max(equilibration, 1))) // lanes * lanes, fewest), most)


def _crowd(model: Model, wanted: float) -> int:
    """Many walkers, where each sees only one episode or one phase. Beyond some number, they share families."""
    most = int(np.clip(2**28 // model.state_size, _ENOUGH_FAMILIES, 4096 if model.costly else _MOST_WALKERS))
    count = min(max(math.ceil(wanted), _ENOUGH_FAMILIES // (2 if model.costly else 1)), most)
    return count if count <= _MOST_FAMILIES else round(count / _MOST_FAMILIES) * _MOST_FAMILIES


def _longest_window(model: Model, interval: float) -> int:
    return min(2**22, max(1, int(WINDOW_BYTES * interval / (model.lanes * (model.state_size + 32)))))


def _episodes(model: Model, design: Design, calibration: Calibration, needed: int, brief: bool) -> Schedule:
    interval, length = (1.0, 1) if brief else (calibration.interval, calibration.episode)
    episodes = needed if brief else (needed + 2 * math.sqrt(needed)) * interval / length
    walkers = design.walkers or _crowd(model, episodes)
    # Short windows waste little on a walker whose episode has ended.
    parts = 1 if design.time_step and not model.costly else 8
    window = min(design.window or min(math.ceil(length / parts), _longest_window(model, interval)), length)
    planned = math.ceil(length / window) * (math.ceil(episodes / walkers) - 1) + 1
    kin = 1 if design.walkers else max(1, walkers // _MOST_FAMILIES)
    return Schedule(walkers, (), planned, window, window, 1, needed, interval, len(model.starts), kin, True, brief)


def _warmed(design: Design, calibration: Calibration, walkers: int) -> tuple[int, int]:
    """The walkers of a run's first block, and the steps that they have behind them."""
    there, walked = calibration.rounds[-1][0], sum(steps for _, steps in calibration.rounds)
    if design.equilibration is not None and design.equilibration <= walked:
        return design.walkers or max(walkers, there), 0
    # A run that wants many more is so long that their equilibration does not matter.
    return (design.walkers or there, walked) if design.walkers or walkers <= 2 * there else (walkers, 0)


def schedule(
    model: Model, design: Design, calibration: Calibration, points: int, fires_trials: bool, first: bool
) -> Schedule:
    """Only the `first` block can take over the walkers of the calibration."""
    needed, starts = points * design.stride, len(model.starts)
    if design.deadline:
        return _episodes(model, design, calibration, needed, fires_trials and design.without_a)
    # With the margin few blocks need more windows, and only those that do can bias the flux.
    total = (needed + 2 * math.sqrt(needed)) * calibration.interval
    walkers = walker_count(model.lanes, model.costly, total, calibration.equilibration)
    if design.period:
        # A walker that covers only part of a period measures one phase. If steps differ in length, that would favour
        # the phases with long steps, so those walkers always run whole periods.
        partial = design.time_step and total / walkers < calibration.cycle
        walkers = _crowd(model, max(walkers, total / (2 * max(calibration.equilibration, 1)) if partial else 0))
    if max(starts, walkers) <= _MOST_FAMILIES and starts > 1:
        walkers = min(math.ceil(walkers / starts), _MOST_FAMILIES // starts) * starts
    walkers, inherited = (
        _warmed(design, calibration, walkers) if first and calibration.rounds else (design.walkers or walkers, 0)
    )
    length = math.ceil(total / walkers)
    if design.period and (length > calibration.cycle or not design.time_step):
        length = math.ceil(length / calibration.cycle) * calibration.cycle
    equilibration = design.equilibration
    if equilibration is None:
        # A long run can afford to guard against relaxation too slow for the calibration to see.
        # And walkers that were let go because they had settled first forget the moment at which that was seen.
        equilibration = max(calibration.equilibration, length // 25, inherited + inherited // 8)
    equilibration -= inherited + bool(inherited)
    windows = 16 if model.costly or walkers < _ENOUGH_FAMILIES else 2 if model.lanes > 1 else 4
    short = model.costly and (not design.warm_walkers or design.keep == "frames")
    if design.warm_walkers and not short:
        # Tasks have checkpoints, and every window ends with all workers waiting for the last.
        windows = 4
    window = design.window or min(math.ceil(length / windows), _longest_window(model, calibration.interval))
    planned = math.ceil(length / window)
    parts = math.ceil(equilibration / (design.window or (max(window, equilibration // 8) if short else 2**22)))
    # Stretches of one walker are as good as independent if they are long against its relaxation.
    independent = (
        2 * length // (calibration.equilibration if model.lanes > 1 else calibration.relaxation) * calibration.relaxed
    )
    return Schedule(
        walkers=walkers,
        equilibration=(1,) * bool(inherited) + tuple((equilibration + part) // parts for part in range(parts)),
        planned=planned,
        window=window,
        extra=min(window, math.ceil(length / 8)),
        segments=1 if design.period else max(1, min(math.ceil(_ENOUGH_FAMILIES / walkers), planned, independent)),
        needed=needed,
        interval=calibration.interval,
        starts=starts,
        kin=1 if design.walkers else max(1, walkers // _MOST_FAMILIES),
        inherited=inherited,
    )
