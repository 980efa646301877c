"""Paths, points and simulations as CSV, and the first two as extended XYZ or GROMACS's GRO."""

import csv
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import xarray as xr

from farm.arrays import Array
from farm.configurations.objects import as_texts
from farm.errors import InputError, RunError
from farm.models.base import Model

_CELLS_AT_ONCE = 2**18


def checked_target(out: str | os.PathLike[str], suffixes: tuple[str, ...], store: Path | None = None) -> Path:
    """Return the path of an output file, after checking its suffix and that it is writable and outside the store."""
    path = Path(out).expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"The name of the output, {path}, must end in {' or '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}. Give a file in a folder that exists and that you may write to.")
    if store and path.resolve().is_relative_to(store.resolve()):
        raise InputError(f"{path} is inside the store, which holds only the run. Give a file outside it with --out.")
    return path


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Open a draft that replaces the file at `path` once it is whole. An earlier file stays until then."""
    draft = path.with_name(f".farm-{secrets.token_hex(4)}")
    try:
        with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror}. Free some space, or choose another --out.") from None
    finally:
        draft.unlink(missing_ok=True)


def _columns_and_states(paths: xr.Dataset) -> tuple[dict[str, Array], Array]:
    """Tabulate paths as leading columns and states, with a row for each frame, or else for each interface point."""
    if "point" in paths.dims:
        names = "point", "weight", "family", "time"
        return {name: paths[name].values for name in names if name in paths.variables}, paths.state.values
    if "frame_path" in paths:
        path, states = paths.frame_path.values, paths.frame_state.values
        own = {name: paths[f"frame_{name}"].values for name in ("time", "dwell", "order") if f"frame_{name}" in paths}
    else:
        path, interface = np.divmod(np.arange(paths.time.size), paths.sizes["interface"])
        states = paths.state.values.reshape(len(path), *paths.state.shape[2:])
        own = {"interface": interface, "time": paths.time.values.ravel()}
    if "start_time" in paths:
        own["start_time"] = paths.start_time.values[path]
    for name in sorted(set(paths["product"].values)) if "product" in paths else ():
        # In the heading and with a prefix, no name can pass for a formula.
        own[f"ends_in_{name}"] = (paths["product"].values == name).astype(int)[path]
    return {"path": path, "weight": paths.weight.values[path], "family": paths.family.values[path]} | own, states


def _state_columns(states: Array, name: str = "state") -> Iterator[tuple[str, Array]]:
    """Flatten states of any dtype into named columns for CSV."""
    if states.dtype.names:
        for field in states.dtype.names:
            yield from _state_columns(states[field], f"{name}_{field}")
        return
    if states.dtype.hasobject:
        yield name, as_texts(states)
        return
    if states.dtype.kind not in "biufc":
        states = np.ascontiguousarray(states).reshape(len(states), -1).view(np.uint8)
    for index, column in enumerate(states.reshape(len(states), -1).T):
        yield f"{name}_{index}", column


def write_csv(paths: xr.Dataset, file: TextIO) -> None:
    _write_table(
        file, *_columns_and_states(paths), paths.coords["coordinate"].values if "coordinate" in paths.coords else None
    )


def write_simulation(simulation: xr.Dataset, file: TextIO) -> None:
    run, time = np.meshgrid(simulation.run.values, simulation.time.values, indexing="ij")
    columns = {"run": run.ravel(), "time": time.ravel()}
    if "order" in simulation:
        columns["order"] = simulation.order.values.ravel()
    states = simulation.state.values.reshape(run.size, *simulation.state.shape[2:])
    _write_table(file, columns, states, simulation.species.values if "species" in simulation.coords else None)


def _write_table(file: TextIO, columns: dict[str, Array], states: Array, species: Array | None) -> None:
    """Write the columns, followed by those of the states, as CSV."""
    if species is not None:
        # With the prefix, no name can pass for a formula or for another column.
        columns |= {f"state_{name}": column for name, column in zip(species, states.T, strict=True)}
    else:
        columns |= dict(_state_columns(states))
    writer, size = csv.writer(file, lineterminator="\n"), max(1, _CELLS_AT_ONCE // len(columns))
    writer.writerow(columns)
    for first in range(0, len(states), size):
        writer.writerows(zip(*(column[first : first + size].tolist() for column in columns.values()), strict=True))


def check_has_atoms(model: Model, suffix: str) -> None:
    if suffix == ".gro" and not callable(getattr(model, "gro", None)):
        raise InputError(f"GRO is for GROMACS models, and this is a {type(model).__name__}. Export to .xyz or .csv.")
    if not callable(getattr(model, "atoms", None)):
        raise InputError(f"XYZ is for models that have atoms, and {type(model).__name__} has none. Export to .csv.")


def write_gro(paths: xr.Dataset, file: TextIO, model: Any) -> None:
    """Write the paths' frames as GRO. Each title names the frame's path, and ends with the time, as GROMACS's do."""
    columns, states = _columns_and_states(paths)
    for row, state in enumerate(states):
        facts = (f"{name} {column[row].item()!r}" for name, column in columns.items() if name != "time")
        file.write(model.gro(state, f"{', '.join(facts)} t= {columns['time'][row]:.5f}"))


def write_xyz(paths: xr.Dataset, file: TextIO, model: Any) -> None:
    """Write the paths' frames as extended XYZ. Each frame's second line says which path it is in."""
    columns, states = _columns_and_states(paths)
    marked = getattr(model, "counts_a_cluster", False)
    properties = "Properties=species:S:1:pos:R:3" + (":cluster:I:1" if marked else "")
    for row, state in enumerate(states):
        names, positions, box = model.atoms(state)
        marks = [f" {member:d}" for member in model.in_cluster(state).tolist()] if marked else [""] * len(names)
        facts = [properties, *(f"{name}={column[row].item()!r}" for name, column in columns.items())]
        if box is not None:
            if hasattr(model, "frame") and not all(periodic := model.frame(state).periodic):
                facts.append(f'pbc="{" ".join("T" if wraps else "F" for wraps in periodic)}"')
            facts.insert(0, f'Lattice="{" ".join(f"{length:.9g}" for length in np.ravel(box))}"')
        file.write(f"{len(positions)}\n{' '.join(facts)}\n")
        for name, (x, y, z), mark in zip(names, np.asarray(positions).tolist(), marks, strict=True):
            file.write(f"{'_'.join(str(name).split()) or 'X'} {x:.9g} {y:.9g} {z:.9g}{mark}\n")
