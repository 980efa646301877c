"""The per-atom arrays of a LAMMPS instance, in order of ID, whichever ranks hold them."""

from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import RunError

_WIDTHS = {"x": 3, "v": 3, "image": 3, "type": 1, "f": 3}
_OPTIONAL = {"q": 1, "mu": 4, "omega": 3, "angmom": 3, "torque": 3}
_WHOLE = ("id", "image", "type", "mask")


class Atoms:
    """Reads and writes LAMMPS's per-atom arrays in order of ID. Every rank must make the same calls."""

    def __init__(self, lammps: Any) -> None:
        self._lammps, self.count = lammps, lammps.get_natoms()
        self._alone = lammps.extract_setting("world_size") == 1
        self._bits = lammps.extract_setting("IMGBITS")
        self._shifts = self._bits * np.arange(3)
        self._views: dict[tuple[str, int], Array] = {}
        optional = {name: width for name, width in _OPTIONAL.items() if lammps.extract_setting(f"{name}_flag") == 1}
        self._widths = _WIDTHS | optional
        self._ids = np.sort(self._all("id")[:, 0])

    def _own(self, field: str) -> Array:
        """View a field of this rank's own atoms in LAMMPS's memory, which moves when it makes room for more."""
        lammps = self._lammps
        key = field, lammps.extract_setting("nmax")
        if not self._alone or key not in self._views:
            count = lammps.extract_setting("nlocal")
            self._views[key] = lammps.numpy.extract_atom(field)[:count].reshape(count, -1)
        return self._views[key]

    def _all(self, field: str) -> Array:
        """Gather a field of all atoms from all ranks, in LAMMPS's own order."""
        if self._alone:
            return self._own(field)
        width = 1 if field in _WHOLE else self._widths.get(field, 1)
        gathered = self._lammps.gather_atoms_concat(field, field not in _WHOLE, width)
        return np.ctypeslib.as_array(gathered).reshape(-1, width)

    def get(self, field: str) -> Array:
        return self._all(field)[np.argsort(self._all("id")[:, 0])]

    def put(self, field: str, values: Array) -> None:
        if self._lammps.extract_setting("nlocal"):
            self._own(field)[:] = values[np.searchsorted(self._ids, self._own("id")[:, 0])]

    def masses(self) -> Array:
        """Return the mass of each atom, as a column."""
        if self._lammps.extract_setting("rmass_flag") == 1:
            return self.get("rmass")
        return np.array(self._lammps.numpy.extract_atom("mass")).ravel()[self.get("type")]

    def rows(self) -> Array:
        """Return the per-atom part of a state: a row for each atom, with the image flags unpacked."""
        left = self._lammps.extract_setting("nlocal") if self._alone else self._lammps.get_natoms()
        if left != self.count:
            raise RunError(
                f"LAMMPS now has {left:,} atoms, and began with {self.count:,}. Their number must not change: check "
                "the walls and the timestep."
            )
        columns = [self._all(field) for field in self._widths]
        columns[2] = (columns[2] >> self._shifts) % 2**self._bits - 2 ** (self._bits - 1)
        return np.concatenate(columns, axis=1)[np.argsort(self._all("id")[:, 0])]

    def put_rows(self, rows: Array, only: tuple[str, ...] | None = None) -> None:
        """Write the rows of a state back into LAMMPS: all their fields, or `only` some."""
        column = 0
        for field, width in self._widths.items():
            values, column = rows[:, column : column + width], column + width
            if only is None or field in only:
                if field == "image":
                    shifted = (values.astype(np.int64) + 2 ** (self._bits - 1)) << self._shifts
                    values = shifted.sum(axis=1, keepdims=True)
                self.put(field, values)
