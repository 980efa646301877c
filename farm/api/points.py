"""`farm.points`: the configurations at an interface, as a Dataset or as files."""

import operator
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from farm.analysis import export
from farm.analysis.genealogy import Genealogy
from farm.analysis.points import count_at, last_points, point_variables
from farm.api.paths import Place, bytes_per_state, check_fits, with_species, with_unpacked_states
from farm.api.stored_model import GivenModel, known_model, needed_model
from farm.engines.molecular import POINT_SUFFIXES, MolecularModel
from farm.errors import InputError, NoPathError, whole_number
from farm.models.base import Model
from farm.results.datasets import described
from farm.store.store import Store


def _checked_index(interface: Any, stages: int) -> int:
    """Check the index of an interface. A negative one counts from B."""
    if (
        isinstance(interface, bool)
        or not isinstance(interface, int | np.integer)
        or not -stages - 1 <= interface <= stages
    ):
        raise InputError(f"interface must be the index of one, a whole number from 0 to {stages}; it is {interface!r}.")
    return operator.index(interface) % (stages + 1)


def _at_interface(store: Store, interface: Any, most: int | None) -> xr.Dataset:
    genealogy = Genealogy(store, stages=_checked_index(interface, store.run_manifest().design.stages))
    if not (stored := count_at(genealogy)):
        raise NoPathError(f"No path reached interface {interface}. `farm show` says where they died.")
    count = min(stored, most or stored)
    check_fits(count * (bytes_per_state(genealogy) + 64), "The configurations", "Give a `count`.")
    return last_points(genealogy, count)


def _in_trap(store: Store, most: int | None) -> xr.Dataset:
    store.run_manifest()
    if (states := store.states("trap")) is None:
        raise InputError(f"The run in {store.path} has met no trap. Give an `interface`.")
    count = len(states := states[:most])
    variables = point_variables(states, np.zeros(count, np.int64), np.full(count, 1 / count))
    return xr.Dataset(described(variables), {"point": np.arange(count)}, {"interface": "trap"})


def _write_engine_files(found: xr.Dataset, target: Path, model: Model) -> list[str]:
    """Write each point as a file of its own, numbered after the target's name. Return the names."""
    if not isinstance(model, MolecularModel) or target.suffix.lower() not in model.point_suffixes:
        own = model.point_suffixes if isinstance(model, MolecularModel) else ()
        raise InputError(f"A {model.kind} model cannot write {target.suffix} files. Use {' or '.join((*own, '.csv'))}.")
    paths = [target.with_stem(f"{target.stem}_{number:04d}") for number in range(found.sizes["point"])]
    earlier = re.compile(rf"{re.escape(target.stem)}_\d{{4,}}{re.escape(target.suffix)}")
    # Left beside the new files, a pattern such as points_*.data would take them for points of this interface.
    if stale := sorted({each for each in target.parent.iterdir() if earlier.fullmatch(each.name)} - set(paths)):
        raise InputError(f"{stale[0]} is there already, and would be mixed up with these points. Choose another --out.")
    with model.using_engine():
        for path, state, weight, family in zip(
            paths, found.state.values, found.weight.values, found.family.values, strict=True
        ):
            with export.replacing(path) as file:
                file.write(
                    model.point_text(state, f"interface {found.interface}, family {family}, weight {weight:.6g}")
                )
    return list(map(str, paths))


def points(
    store: Place,
    *,
    interface: int | None = None,
    count: int | None = None,
    out: Place | None = None,
    model: GivenModel = None,
    trap: bool = False,
) -> xr.Dataset:
    """Get the configurations that a run has collected at one interface. The run may be unfinished.

    Args:
        store: The folder that was given to the run as `out`. It is only read.
        interface: The index of the interface, from 0 for the first.
        count: The most points to return. If there are more, they are drawn by weight. The default is all.
        out: A file to which they are also written: `.csv`, or for molecular dynamics `.xyz`. Or name a kind that the
            engine can start from. That is `.data` for LAMMPS, `.gro` for GROMACS, `.xml` for OpenMM or `.extxyz` for
            ASE. Each point then gets a file of its own, as points_0000.data for points.data.
        model: The run's model, or its workflow file. Only the files of molecular dynamics need it.
        trap: True gives the configurations of the trap that stopped the run, in place of an interface's.

    Returns:
        A Dataset with the `state`, `family` and `weight` of each `point`, and its `file` if each has one. The weights
        add up to 1.

    Example:
        >>> run = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.3, 0.7], until=1, seed=1, out="run.zarr")
        >>> found = farm.points("run.zarr", interface=1)
        >>> print(found.sizes["point"] == int(run.successes[0]), float(found.state[:, 0].min()) >= -0.3)
        True True
    """
    opened = Store(store)
    target = None if out is None else export.checked_target(out, (".csv", ".xyz", *POINT_SUFFIXES), opened.path)
    if trap == (interface is not None):
        raise InputError("Give either the index of an `interface`, or `trap`.")
    most = None if count is None else whole_number("count", count)
    found = _in_trap(opened, most) if trap else _at_interface(opened, interface, most)
    suffix = ".csv" if target is None else target.suffix.lower()
    if suffix == ".csv":
        known = None if model is None else known_model(opened, model)
    else:
        known = needed_model(opened, model, f"Writing {suffix} files")
    found = with_species(found, known, opened.run_manifest().species)
    found = with_unpacked_states(found, known)
    if target is None:
        return found
    if known and suffix in POINT_SUFFIXES:
        return found.assign(described({"file": ("point", _write_engine_files(found, target, known), "Its file")}))
    if known and suffix == ".xyz":
        export.check_has_atoms(known, suffix)
    with export.replacing(target) as file:
        if suffix == ".xyz":
            export.write_xyz(found, file, known)
        else:
            export.write_csv(found, file)
    return found
