"""`farm.paths` and its siblings. They read the finished blocks of a store, and never change or lock it.

All take `model`, `cluster`, `workers` and `progress` alike. `model` is the run's model or its workflow file; it can be
left out if the run came from a workflow with `maier_stein`, `double_well` or a table of reactions. The others are as
for `farm.run`, and change no result.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from farm import streams
from farm.analysis.averages import path_average, path_density
from farm.analysis.committors import shot_committors, tree_committors
from farm.analysis.ensemble import Ensemble
from farm.analysis.genealogy import Genealogy, design_of
from farm.analysis.stationary import Survey, profile
from farm.analysis.trajectories import check_replays, frames_in, joined, reels_of
from farm.analysis.weighted import SHOTS
from farm.errors import InputError, NoPathError, whole_number
from farm.methods.grid import Grid
from farm.methods.visits import Coordinate, coordinates_of
from farm.models.base import Model
from farm.native import Array
from farm.runtime.driver import Driver
from farm.runtime.errands import Crew, fire_shots, read_reel, replay_reels, visit
from farm.store.store import Store
from farm.workflow import exporting
from farm.workflow.execution import Execution
from farm.workflow.recall import GivenModel, check_replayable, known_model, needed_model
from farm.workflow.settings import seed_from

__all__ = ["committors", "path_average", "path_density", "paths", "shoot", "stationary"]

Place = str | os.PathLike[str]
_SAMPLE_BYTES = 2**28


def _check_fits(size: float, what: str, remedy: str) -> None:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
    if 3 * size > memory:
        raise InputError(f"{what} would take {size / 1e9:,.3g} GB, over a third of this machine's memory. {remedy}")


def _state_bytes(genealogy: Genealogy) -> int:
    return int(genealogy.stands[0].table(0).take("state", np.zeros(1, int)).nbytes)


def sample_size(genealogy: Genealogy, count: int | None, usual: int = 1000) -> int:
    """How many points to draw at each interface."""
    each = (_state_bytes(genealogy) + 64) * (genealogy.design.stages + 1)
    if count is None:
        return max(1, min(usual, _SAMPLE_BYTES // each))
    stored = sum(stand.summary["successes"].sum(axis=0) for stand in genealogy.stands)
    count = whole_number("count", count)
    _check_fits(min(count, np.max(stored)) * each, "The configurations", "Lower `count`.")
    return count


@contextmanager
def _driver(execution: Execution) -> Iterator[Driver]:
    with execution.driver(lambda _store, _overwrite: None) as driver:
        yield driver


def _named(found: xr.Dataset, model: Model | None) -> xr.Dataset:
    return found.assign_coords(coordinate=list(species)) if (species := getattr(model, "species", None)) else found


def with_trajectories(
    ensemble: Ensemble, model: Model | None, execution: Execution, every: int = 1, most_bytes: float = math.inf
) -> xr.Dataset:
    """`every` is raised if need be, to keep the frames near `most_bytes`."""
    genealogy, found = ensemble.genealogy, ensemble.dataset()
    reels, size = reels_of(ensemble, model.start if model else None), _state_bytes(genealogy)
    every = max(every, math.ceil(frames_in(reels, 1) * (size + 32) / most_bytes))
    _check_fits(frames_in(reels, every) * (size + 32), "The trajectories", "Lower `count`, or raise `every`.")
    if genealogy.design.keep == "frames":
        cuts = [read_reel(model, reel, every, size) for reel in reels]
    else:
        assert model is not None
        check_replayable(genealogy.manifest, model)
        with _driver(execution) as driver:
            cuts = replay_reels(Crew(driver, model, execution.travels), reels, every)
        check_replays(reels, cuts)
    arrived = np.ascontiguousarray(found.state.values[:, -1])
    order = model.order(arrived) if model else np.full(len(arrived), np.nan)
    return _named(found.assign(joined(reels, cuts, every, arrived, order)).assign_attrs(every=every), model)


def paths(
    store: Place,
    *,
    count: int | None = None,
    trajectories: bool = False,
    every: int = 1,
    out: Place | None = None,
    model: GivenModel = None,
    cluster: Any = "threads",
    workers: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """The transition paths of a run: their mean duration, and a weighted sample of them at the interfaces.

    count: the most paths in the sample. The default is 1000, or fewer if the states are large.
    trajectories: add every frame from A to B. That replays the paths, unless the run has keep = "frames".
    every: keep one frame in so many, besides those at the interfaces.
    out: also write the sample to this .csv file or, for MD, .xyz file.

    Raises RunError if a replayed piece does not end at its stored point.
    """
    genealogy, every = Genealogy(Store(store)), whole_number("every", every)
    target = None if out is None else exporting.checked_target(out, (".csv", ".xyz"), genealogy.store.path)
    as_xyz = target is not None and target.suffix.lower() == ".xyz"
    if every > 1 and not trajectories:
        raise InputError("`every` thins trajectories. Add --trajectories (in Python, trajectories=True).")
    known = None
    if as_xyz or (trajectories and genealogy.design.keep != "frames"):
        known = needed_model(genealogy.manifest, model, "Writing XYZ" if as_xyz else "Replaying the paths")
    elif trajectories or model is not None:
        known = known_model(genealogy.manifest, model)
    atoms = exporting.atoms_of(known) if as_xyz and known else None
    ensemble = Ensemble(genealogy, sample_size(genealogy, count))
    if trajectories:
        found = with_trajectories(ensemble, known, Execution(None, cluster, workers, progress=progress), every)
    else:
        found = _named(ensemble.dataset(), known)
    if target is not None:
        with exporting.replacing(target) as file:
            exporting.write_xyz(found, file, atoms) if atoms else exporting.write_csv(found, file)
    return found


def committors(store: Place, *, count: int | None = None) -> xr.Dataset:
    """Committors from the tree of trials: their mean and variance at each interface, and a weighted sample of points.

    count: the most points at each interface. The default is 1000, or fewer if the states are large.
    """
    genealogy = Genealogy(Store(store))
    return tree_committors(genealogy, sample_size(genealogy, count))


def _as_states(given: Any, like: Array) -> Array:
    try:
        states = np.array(given, like.dtype)
    except (TypeError, ValueError):
        states = np.zeros(0)
    if states.shape == like.shape or (like.shape == (1,) and states.ndim < 2):
        states = states.reshape(-1, *like.shape)
    if states.shape[1:] != like.shape or not len(states):
        raise InputError(f"states must be one or more of the model's states, each of shape {like.shape}.")
    return states


def shoot(
    store: Place,
    states: Any,
    *,
    trials: int = 100,
    seed: int | None = None,
    model: GivenModel = None,
    cluster: Any = "threads",
    workers: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """The committors of any `states`, from `trials` fresh trials each that end in the run's A or B.

    seed: for other trials than those that the run's seed gives.
    """
    design, trials = design_of(Store(store)), whole_number("trials", trials)
    known = needed_model(Store(store).manifest(), model, "Shooting")
    states = _as_states(states, known.start)
    if not (finite := np.isfinite(known.order(states))).all():
        raise InputError(f"At state {finite.argmin()}, {known.why_broken(states[finite.argmin()])}.")
    seed = seed_from(seed)
    keys = streams.key(design.seed if seed is None else seed, streams.Use.ANALYSIS, SHOTS, np.arange(len(states)))
    execution = Execution(None, cluster, workers, progress=progress)
    with _driver(execution) as driver:
        counts = fire_shots(
            Crew(driver, known, execution.travels), states, keys, trials, design.gate(design.stages - 1)
        )
    return _named(shot_committors(states, *counts.T), known)


def _check_opposite(forward: Genealogy, backward: Genealogy) -> Iterator[str]:
    there, back = forward.design, backward.design
    if there.sign == back.sign:
        raise InputError("The reverse run must go from B to A: the same λ, with its interfaces in the other direction.")
    if not (forward.reaching[-1] > 0 and backward.reaching[-1] > 0):
        raise NoPathError("Joining two runs needs both rates, and in one of them no path arrived.")
    if (there.basin, there.interfaces[-1]) != (back.interfaces[-1], back.basin):
        yield (
            f"The runs differ on the edges of A ({there.basin:g} and {back.interfaces[-1]:g}) or of B "
            f"({there.interfaces[-1]:g} and {back.basin:g}). That is harmless only if all lie well within the basins."
        )


def _grid(surveys: list[Survey], models: list[Model], coordinate: Coordinate, bins: Any) -> Grid:
    """By default the bins span the starts, with a margin for the tails of the basins."""
    seen = []
    for survey, model in zip(surveys, models, strict=True):
        some = slice(None, None, -(-len(survey.basin.key) * model.start.nbytes // 2**25))
        values = np.array(
            coordinates_of(model, coordinate, survey.checkpoints(survey.basin.part(some), "walker_state"))
        )
        middle = np.median(values, axis=1, keepdims=True)
        margin = middle + 1.4 * (values - middle)
        seen.append(margin.round() if (values == values.round()).all() else margin)
        for level, starts in enumerate(survey.stages):
            some = slice(None, None, max(1, len(starts.key) * model.start.nbytes // 2**25))
            if len(starts.key):
                seen.append(np.array(coordinates_of(model, coordinate, survey.points(level, starts.part(some)))))
    edge = surveys[0].genealogy.design.interfaces[-1]
    if coordinate is None and len(surveys) == 1:
        # One run sees nothing of B, so a bin that reached into it would be only partly filled.
        sign, order = surveys[0].genealogy.design.sign, np.hstack(seen)
        inside = order[sign * order < sign * edge]
        last = sign * (np.ceil(sign * edge) - 1) if (inside == inside.round()).all() else edge
        return Grid.over([np.append(inside, last)], bins)
    return Grid.over(list(np.hstack(seen)), bins)


def stationary(
    store: Place,
    reverse: Place | None = None,
    *,
    coordinate: Coordinate = None,
    bins: Any = None,
    trials: int | None = None,
    model: GivenModel = None,
    reverse_model: GivenModel = None,
    cluster: Any = "threads",
    workers: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """The stationary `density` and its −ln, `free_energy`, from fresh trajectories that start at the stored points.

    reverse: the store of a run from B to A, with its `reverse_model`. Without it, the result covers only the time for
        which the system was last in A.
    coordinate: a function from an array of states to one number each, or to a tuple of such arrays. The default is λ.
    bins: a count or the edges, or one of these for each coordinate.
    trials: how many to fire from each interface; the basin is walked for about as many crossings. The default is
        10,000, or 100 for a costly model.
    """
    runs = [Genealogy(Store(each)) for each in (store, reverse) if each is not None]
    warnings = [*(warning for run in runs for warning in run.warnings), *(_check_opposite(*runs) if runs[1:] else ())]
    purposes = "The stationary distribution", "The reverse run, whose model goes in reverse_model=,"
    models = list(map(needed_model, (run.manifest for run in runs), (model, reverse_model), purposes))
    trials = whole_number("trials", (100 if models[0].costly else 10_000) if trials is None else trials)
    _check_fits(128 * trials * runs[0].design.stages, "The starts of the trials", "Lower `trials`.")
    walkers = min(trials, 32 if models[0].costly else 1024)
    surveys = [Survey(run, trials, walkers) for run in runs]
    grid, execution, sides = (
        _grid(surveys, models, coordinate, bins),
        Execution(None, cluster, workers, False, progress),
        [],
    )
    with _driver(execution) as driver:
        for run, survey, known in zip(runs, surveys, models, strict=True):
            per_crossing = sum(stand.summary["basin_steps"].sum() for stand in run.stands) / run.reaching[0]
            crew = Crew(driver, known, execution.travels, coordinate)
            sides.append(visit(crew, survey, grid, math.ceil(trials * per_crossing / walkers)))
    return profile(sides, grid, warnings)
