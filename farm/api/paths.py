"""`farm.paths` and its siblings. They read the finished blocks of a store, and never change or lock it."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from farm.analysis import export
from farm.analysis.committors import shot_committors, tree_committors
from farm.analysis.ensemble import Ensemble
from farm.analysis.genealogy import Genealogy
from farm.analysis.tasks import FarmedModel, fire_shots, read_pieces, replay_pieces
from farm.analysis.trajectories import check_replays, frames_in, joined, pieces_of
from farm.analysis.weighted import SHOTS
from farm.api.arguments import explained_like
from farm.api.execution import Execution
from farm.api.run import run
from farm.api.stored_model import GivenModel, check_replayable, known_model, needed_model
from farm.arrays import Array
from farm.config.settings import seed_from
from farm.configurations.arrays import size_of
from farm.configurations.files import files_among, is_table_file, states_in_table
from farm.configurations.objects import packed_states, unpacked_states
from farm.engines.molecular import MolecularModel
from farm.errors import InputError, whole_number
from farm.kernels import streams
from farm.models.base import Model
from farm.models.continuous.base import numbers
from farm.results.datasets import described
from farm.store.store import Store

Place = str | os.PathLike[str]
_SAMPLE_BYTES = 2**28


def check_fits(size: float, what: str, remedy: str) -> None:
    """Raise InputError if `what`, of `size` bytes, would take over a third of this machine's memory."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
    if 3 * size > memory:
        raise InputError(f"{what} would take {size / 1e9:,.3g} GB, over a third of this machine's memory. {remedy}")


def bytes_per_state(genealogy: Genealogy) -> int:
    return size_of(genealogy.units[0].table(0).take("state", np.zeros(1, int))[0])


def sample_size(genealogy: Genealogy, count: int | None, usual: int = 1000) -> int:
    """Choose how many points to draw at each interface: `count` if that fits in memory, or a default that does."""
    point_bytes = (bytes_per_state(genealogy) + 64) * (genealogy.design.stages + 1)
    if count is None:
        return max(1, min(usual, _SAMPLE_BYTES // point_bytes))
    stored = sum(stored.successes.sum(axis=0) for stored in genealogy.units)
    count = whole_number("count", count)
    check_fits(min(count, np.max(stored)) * point_bytes, "The configurations", "Lower `count`.")
    return count


def with_species(dataset: xr.Dataset, model: Model | None, stored_names: list[str] | None = None) -> xr.Dataset:
    """Label the coordinates of the states with the model's species, or else with the stored names, if any."""
    species = getattr(model, "species", stored_names)
    return dataset.assign_coords(coordinate=list(species)) if species else dataset


def with_unpacked_states(dataset: xr.Dataset, model: Model | None) -> xr.Dataset:
    for name in ("state", "frame_state"):
        if name in dataset and (old := dataset[name]).dtype.hasobject:
            states = unpacked_states(old.values, model.classes if model else {})
            dataset = dataset.assign({name: (old.dims[:-1], states, old.attrs)})
    return dataset


def with_trajectories(
    ensemble: Ensemble, model: Model | None, execution: Execution, every: int = 1, most_bytes: float = math.inf
) -> xr.Dataset:
    """Return the paths with their frames, read or replayed. `every` is raised to keep those near `most_bytes`."""
    genealogy, dataset = ensemble.genealogy, ensemble.dataset()
    sources, size = pieces_of(ensemble, model), bytes_per_state(genealogy)
    every = max(every, math.ceil(frames_in(sources, 1) * (size + 32) / most_bytes))
    check_fits(frames_in(sources, every) * (size + 32), "The trajectories", "Lower `count`, or raise `every`.")
    if genealogy.design.keep == "frames":
        cuts = [read_pieces(model, source, every, size) for source in sources]
    else:
        assert model is not None
        check_replayable(genealogy.manifest, model)
        with execution.driver(model.ranks) as driver:
            cuts = replay_pieces(FarmedModel(driver, model, execution.travels), sources, every)
        check_replays(sources, cuts)
    arrived = ensemble.column("state", genealogy.design.stages)
    order = model.shown_order(arrived) if model else np.full(len(arrived), np.nan)
    frames = joined(sources, cuts, every, arrived, order, genealogy.design)
    return with_species(dataset.assign(frames).assign_attrs(every=every), model, genealogy.manifest.species)


@explained_like(run)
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
    """Trace the transition paths of a run, which are the trajectories that went all the way from A to B.

    The paths have different weights, and many share an ancestor. `farm.path_average` and `farm.path_density` take care
    of both.

    Args:
        store: The folder that was given to the run as `out`. It is only read, and the run may still be going.
        count: The most paths to return. If the run has more, they are drawn by weight. The default is 1000, or fewer if
            the states are large.
        trajectories: True adds every frame from A to B, and False gives only the states at the interfaces. The frames
            are computed again from the model, unless the run had `keep="frames"`.
        every: With `trajectories`, keep one frame in so many, besides those at the interfaces.
        out: A `.csv` file to which the paths are also written. For molecular dynamics it may be an `.xyz` file, and for
            GROMACS a `.gro` file.
        model: The run's model, or its workflow file. A store holds no code, so trajectories need it. You can leave it
            out if the run came from a workflow with `maier_stein`, `double_well` or a table of reactions.

    Returns:
        A Dataset with the mean `path_duration`, and the `weight`, `duration` and `state` of each `path`. With
        `trajectories`, it also has `frame_state`, `frame_order` and `frame_time`, with all paths end to end along
        `frame`. `frame_path` says which path a frame belongs to.

    Raises:
        farm.RunError: A piece of a path that was computed again did not end at its stored point.

    Example:
        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.3, 0.7], trials=10, seed=1, out="run.zarr")
        >>> paths = farm.paths("run.zarr", count=20, trajectories=True, model=model)
        >>> first = paths.frame_order[paths.frame_path == 0]  # λ along one path
        >>> print(paths.sizes["path"], float(first[0]) < -0.7, float(first[-1]) >= 0.7)
        20 True True
    """
    genealogy, every = Genealogy(Store(store), so_far=True), whole_number("every", every)
    target = None if out is None else export.checked_target(out, (".csv", ".xyz", ".gro"), genealogy.store.path)
    suffix = "" if target is None else target.suffix.lower()
    write_atoms = {".xyz": export.write_xyz, ".gro": export.write_gro}.get(suffix)
    if every > 1 and not trajectories:
        raise InputError("`every` thins trajectories. Add --trajectories (in Python, trajectories=True).")
    known = None
    if write_atoms or (trajectories and genealogy.design.keep != "frames"):
        purpose = f"Writing {suffix[1:].upper()}" if write_atoms else "Replaying the paths"
        known = needed_model(genealogy.store, model, purpose)
    elif trajectories or model is not None or genealogy.design.products:
        known = known_model(genealogy.store, model)
    if write_atoms and known:
        export.check_has_atoms(known, suffix)
    ensemble = Ensemble(genealogy, sample_size(genealogy, count))
    if trajectories:
        dataset = with_trajectories(ensemble, known, Execution(None, cluster, workers, progress=progress), every)
    else:
        dataset = with_species(ensemble.dataset(), known, genealogy.manifest.species)
    if known and (design := genealogy.design).products:
        product = design.thresholds.product(known.score_by(design.thresholds, ensemble.column("state", design.stages)))
        names = np.array(design.products, dtype=object)[product]
        dataset = dataset.assign(described({"product": ("path", names, "The product that it ends in")}))
    dataset = with_unpacked_states(dataset, known)
    if target is not None:
        with export.replacing(target) as file:
            write_atoms(dataset, file, known) if write_atoms else export.write_csv(dataset, file)
    return dataset


def committors(store: Place, *, count: int | None = None) -> xr.Dataset:
    """Estimate committors from the trials that a run has already fired. This needs no model and no new steps.

    The committor of a state is the chance that a trajectory from it reaches B before A. With a good order parameter,
    the points on one interface all have about the same committor.

    Args:
        store: The folder that was given to the run as `out`.
        count: The most points to return at each interface. The default is 1000, or fewer if the states are large.

    Returns:
        A Dataset with `committor_mean` and `committor_variance` at each `interface` before B, and the `state`,
        `committor` and `weight` of each `point`. One point's estimate is mostly noise, so average over many, or use
        `farm.shoot`.

    Example:
        >>> result = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.3, 0.7], trials=10, seed=1, out="run.zarr")
        >>> print(farm.committors("run.zarr").committor_mean.values.round(1))
        [0.  0.2]
    """
    genealogy = Genealogy(Store(store))
    return with_unpacked_states(tree_committors(genealogy, sample_size(genealogy, count)), None)


def checked_states(given: Any, model: Model) -> Array:
    """Turn the state or states that the user gave into an array with a row for each, or raise InputError."""
    if files := files_among(given):
        if not isinstance(model, MolecularModel):
            raise InputError(
                f"A {model.kind} model reads states only from a .csv or .npy file, and not from {files[0]}."
            )
        with model.using_engine():
            return np.array([state for file in files for state in model.states_in(file)])
    if is_table_file(given):
        given = states_in_table(given)
    species = getattr(model, "species", ())
    if species and isinstance(given, dict):
        given = [given]
    if species and isinstance(given, list) and all(isinstance(each, dict) for each in given):
        if unknown := {name for each in given for name in each} - set(species):
            raise InputError(f"{min(unknown)!r} is none of the species: {', '.join(species)}.")
        given = [[each.get(name, 0) for name in species] for each in given]
    if (like := model.plain(model.start)).dtype.hasobject:
        if not isinstance(given, list | tuple | np.ndarray | xr.DataArray) or not len(given):
            raise InputError("states must be a list of one or more of the model's states.")
        return packed_states(list(getattr(given, "values", given)), model.classes)
    try:
        states = np.array(given, like.dtype)
    except (TypeError, ValueError):
        states = np.zeros(0)
    if states.shape == like.shape or (like.shape == (1,) and states.ndim < 2):
        states = states.reshape(-1, *like.shape)
    if states.shape[1:] != like.shape or not len(states):
        raise InputError(f"states must be one or more of the model's states, each of shape {like.shape}.")
    return states


@explained_like(run)
def shoot(
    store: Place,
    states: Any,
    *,
    trials: int = 100,
    time: Any = None,
    seed: int | None = None,
    model: GivenModel = None,
    cluster: Any = "threads",
    workers: int | None = None,
    gpus: Sequence[int] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Measure the committors of any states, by firing fresh trials from each until they reach the run's A or B.

    The committor of a state is the chance that a trajectory from it reaches B before A.

    Args:
        store: The store of the run that says what A and B are.
        states: One state of the model, or a list or an array of them. Or a `.csv` or `.npy` file with a row for each.
            For molecular dynamics, give files of the kind that `farm.points` writes, as a list or as "points_*.data".
        trials: How many trials to fire from each state.
        time: The model's time at the states: one number, or one for each state. Give it only if the run has a deadline
            or a period.
        seed: A whole number that fixes the trials. The default is the run's seed.
        model: The run's model, or its workflow file, as for `farm.paths`.

    Returns:
        A Dataset with the `committor` of each `point`, its `committor_error` and its 95% `committor_interval`.
        `committor_variance` is the variance among the states, with the noise of the trials taken out.

    Example:
        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.3, 0.7], trials=10, seed=1, out="run.zarr")
        >>> shots = farm.shoot("run.zarr", [[-0.6, 0], [0, 0], [0.6, 0]], trials=2000, model=model)
        >>> print(shots.committor.values.round(1))
        [0.  0.5 1. ]
    """
    manifest, trials = Store(store).run_manifest(), whole_number("trials", trials)
    design, known = manifest.design, needed_model(Store(store), model, "Shooting")
    plain = checked_states(states, known)
    if design.clocked != (time is not None):
        raise InputError(
            "Give `time`, the model's time at the states, if and only if the run has a deadline or a period."
        )
    times = numbers("time", time if design.clocked else 0.0)
    if times.ndim > 1 or times.size not in (1, len(plain)):
        raise InputError(f"time must be one number, or one for each of the {len(plain):,} states.")
    states = known.from_plain(plain, times)
    if not (finite := np.isfinite(known.order(states))).all():
        raise InputError(f"At state {finite.argmin()}, {known.why_broken(plain[finite.argmin()])}.")
    seed = seed_from(seed)
    keys = streams.key(design.seed if seed is None else seed, streams.Use.ANALYSIS, SHOTS, np.arange(len(states)))
    execution = Execution(None, cluster, workers, progress=progress, gpus=gpus)
    with execution.driver(known.ranks) as driver:
        farmed = FarmedModel(driver, known, execution.travels)
        counts = fire_shots(farmed, states, keys, trials, design.trial_bounds(design.stages - 1))
    return with_unpacked_states(with_species(shot_committors(plain, *counts.T), known), known)
