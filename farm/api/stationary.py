"""`farm.stationary`: the stationary distribution along a coordinate, from one run or two opposite ones."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from farm.adaptation.effort import effort_of
from farm.analysis.equilibrium import lacking_time
from farm.analysis.genealogy import Genealogy
from farm.analysis.grid import Grid
from farm.analysis.stationary import Launches, profile
from farm.analysis.tasks import FarmedModel, visit
from farm.analysis.visits import Coordinate, coordinates_of
from farm.api.arguments import explained_like
from farm.api.execution import Execution
from farm.api.paths import Place, check_fits
from farm.api.run import run as farm_run
from farm.api.stored_model import GivenModel, needed_model
from farm.arrays import Array
from farm.errors import InputError, NoPathError, whole_number
from farm.kernels.score import FAR
from farm.models.base import Model
from farm.notices import Notice, notice
from farm.results.result import values_of
from farm.store.store import Store
from farm.usercode.fingerprint import differences, only_parts

_TESTED_STATES = 16  # for detailed balance


def _check_opposite(forward: Genealogy, backward: Genealogy) -> Iterator[Notice]:
    """Refuse two runs unless they go opposite ways between two states, and warn if their edges of those differ."""
    there, back = forward.design, backward.design
    if len(there.products) > 1 or len(back.products) > 1:
        raise InputError("Two runs can be joined only between two states, and one of these has several products.")
    if there.sign == back.sign and not there.region_b:
        raise InputError("The reverse run must go from B to A: the same λ, with its interfaces in the other direction.")
    if not (forward.reaching[-1] > 0 and backward.reaching[-1] > 0):
        raise NoPathError("Joining two runs needs both rates, and in one of them no path arrived.")
    a, b, other_a, other_b = there.basin, there.interfaces[-1], back.interfaces[-1], back.basin
    for run in (forward, backward):
        # Joining them assumes that both states last.
        yield from (each for each in values_of(run.store)["warnings"] if each.code in ("not_rare", "b_may_be_near"))
    if not (there.thresholds.scored or back.thresholds.scored) and (a, b) != (other_a, other_b):
        yield notice("edges_differ", a=a, other_a=other_a, b=b, other_b=other_b)


class _OrderOf:
    """One model's λ, as a coordinate for the states of another."""

    def __init__(self, model: Model) -> None:
        self._model, self._is_prepared = model, True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_is_prepared": False}

    def __call__(self, states: Array) -> Array:
        if not self._is_prepared:
            self._model.prepare()
            self._is_prepared = True
        return self._model.order(self._model.from_plain(states))


def _one_order(runs: list[Genealogy], models: list[Model]) -> list[Coordinate]:
    """Find a coordinate for each of two runs that bins both by the same number: the first one's λ, if it has one."""
    forward, orders = models[0], [only_parts(run.manifest.fingerprint, ("order",)) for run in runs]
    if all(model.question.has_order for model in models) and orders[0]["parts"] and not differences(*orders):
        return [None, None]
    if not (forward.opaque or forward.start.dtype.hasobject):
        if forward.question.has_order:
            return [None, _OrderOf(forward)]
        if forward.plain(forward.start).size == 1:
            return [np.ravel, np.ravel]
    if all(model.question.has_order for model in models) and not (orders[0]["parts"] or orders[1]["parts"]):
        return [None, None]  # their engine works λ out by itself
    raise InputError("The two runs do not have the same λ, so give a `coordinate` by which to bin both.")


def _grid(launches: list[Launches], models: list[Model], coordinates: list[Coordinate], bins: Any) -> Grid:
    """Lay out the histogram's bins. By default they span the starts, with a margin for the tails of the basins."""
    seen = []
    for launch, model, coordinate in zip(launches, models, coordinates, strict=True):
        some = slice(None, None, -(-len(launch.basin.key) * model.state_size // 2**25))
        states = launch.checkpoints(launch.basin.part(some), "walker_state")
        values = np.array(coordinates_of(model, coordinate, states))
        middle = np.median(values, axis=1, keepdims=True)
        margin = middle + 1.4 * (values - middle)
        seen.append(margin.round() if (values == values.round()).all() else margin)
        for level, starts in enumerate(launch.stages):
            some = slice(None, None, max(1, len(starts.key) * model.state_size // 2**25))
            if len(starts.key):
                seen.append(np.array(coordinates_of(model, coordinate, launch.points(level, starts.part(some)))))
    edge = launches[0].genealogy.design.interfaces[-1]
    if coordinates == [None] and abs(edge) < FAR:
        # One run sees nothing of B, so a bin that reached into it would be only partly filled.
        sign, order = launches[0].genealogy.design.sign, np.hstack(seen)
        inside = order[sign * order < sign * edge]
        last = sign * (np.ceil(sign * edge) - 1) if (inside == inside.round()).all() else edge
        return Grid.over([np.append(inside, last)], bins)
    return Grid.over(list(np.hstack(seen)), bins)


@explained_like(farm_run)
def stationary(
    store: Place,
    reverse: Place | None = None,
    *,
    coordinate: Coordinate = None,
    bins: Any = None,
    trials: int | None = None,
    equilibrium: bool | None = None,
    model: GivenModel = None,
    reverse_model: GivenModel = None,
    cluster: Any = "threads",
    workers: int | None = None,
    gpus: Sequence[int] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Find the share of its time that the system spends at each value of a coordinate, also where it goes very rarely.

    The times are measured with fresh trajectories that start at the points of a run.

    Args:
        store: The store of a run from A to B.
        reverse: The store of a run from B to A, with the same dynamics and another seed. Without it, `density` covers
            only the time during which the system had last been in A.
        coordinate: A function that takes an array of states and returns one number for each. It may return a tuple of
            up to three such arrays. The default is the λ of the first run.
        bins: The number of bins, or their edges, or one of these for each coordinate. The default is up to 50 bins.
        trials: How many trials to fire from each interface. The walkers in A run for about as many crossings. The
            default is 10,000, or 100 for a costly model such as molecular dynamics.
        equilibrium: Whether the dynamics obey detailed balance, so that one run can give the free energy beyond the
            barrier too. By default that is tested for SDEs and networks, and assumed for other models.
        model: The run's model, or its workflow file, as for `farm.paths`.
        reverse_model: The same for the run in `reverse`.

    Returns:
        A Dataset with the probability `density` in each bin, and `free_energy`, which is −ln of that. Both have errors.
        From one run, the free energy is corrected for the time that the run lacks, and is NaN where it cannot be.
        The middles of the bins are `x`, and `y` and `z` for further coordinates.

    Example:
        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.3, 0.7], trials=10, seed=1, out="run.zarr")
        >>> profile = farm.stationary("run.zarr", bins=[-1.25, -0.75, -0.25, 0.25], trials=500, model=model)
        >>> print(float(profile.free_energy.idxmin()))  # the bottom of the well
        -1.0
    """
    runs = [Genealogy(Store(given), one_order=True) for given in (store, reverse) if given is not None]
    if any(run.design.from_start for run in runs):
        raise InputError(
            "A run with from_start has no basin run, and so no stationary distribution. Make one without it."
        )
    if any(run.design.clocked for run in runs):
        raise InputError("A run with a deadline or a period has no stationary distribution. See farm.simulate.")
    warnings = [*(warning for run in runs for warning in run.warnings), *(_check_opposite(*runs) if runs[1:] else ())]
    purposes = "The stationary distribution", "The reverse run, whose model goes in reverse_model=,"
    models = list(map(needed_model, (run.store for run in runs), (model, reverse_model), purposes))
    # Fresh trials from a point must end at the interfaces of its own λ.
    models = [known.ready(False, run.fit)[0] if run.fit else known for known, run in zip(models, runs, strict=True)]
    effort = effort_of(models[0], runs[0].design)
    trials = whole_number("trials", effort.stationary_trials if trials is None else trials)
    check_fits(128 * trials * runs[0].design.stages, "The starts of the trials", "Lower `trials`.")
    walkers = min(trials, effort.stationary_walkers)
    launches = [Launches(run, trials, walkers) for run in runs]
    coordinates = [coordinate] * len(runs)
    if coordinate is None and len(runs) > 1:
        coordinates = _one_order(runs, models)
    grid, sides, lacking = _grid(launches, models, coordinates, bins), [], None
    execution = Execution(None, cluster, workers, progress=progress, gpus=gpus)
    with execution.driver(max(known.ranks for known in models)) as driver:
        for run, launch, known, own in zip(runs, launches, models, coordinates, strict=True):
            units = (stored for stored in run.units if stored.is_first_chain)
            per_crossing = sum(stored.summary["basin_steps"].sum() for stored in units) / run.reaching[0]
            farmed = FarmedModel(driver, known, execution.travels, own)
            sides.append(visit(farmed, launch, grid, math.ceil(trials * per_crossing / walkers), len(runs) == 1))
        if len(runs) == 1:
            if equilibrium is None:
                met = models[0].plain(np.concatenate(sides[0].met))
                equilibrium = models[0].obeys_detailed_balance(met[:: -(-len(met) // _TESTED_STATES)])
            logarithm, error, notes = lacking_time(farmed, sides[0], runs[0].design, grid, coordinate, equilibrium)
            lacking, warnings = (logarithm, error), warnings + notes
    return profile(sides, grid, warnings, lacking)
