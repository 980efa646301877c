"""What the MD models share: the frame that the user's functions are given, kicks, and export."""

import contextlib
import inspect
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from farm import order as ready
from farm.arrays import Array
from farm.engines.hosted import HostedModel
from farm.engines.kick import Kick
from farm.errors import InputError, RunError, whole_number
from farm.models.box import Box
from farm.order.clusters import Cluster
from farm.order.frame import Frame as Frame
from farm.order.frame import Particles

POINT_SUFFIXES = ".data", ".gro", ".xml", ".extxyz"
"""Those of the files that each engine can start from."""


def _from_table(role: str, given: Any) -> Any:
    """Make the `farm.order` function that a table such as {"use": "distance", …} names. All else is unchanged."""
    if not isinstance(given, Mapping):
        return given
    keys = dict(given)
    if (name := keys.pop("use", None)) not in ready.__all__:
        raise InputError(f"{role}.use must be one of {', '.join(ready.__all__)}; it is {name!r}.")
    signature = inspect.signature(make := getattr(ready, name))
    try:
        signature.bind(**keys)
    except TypeError as error:
        raise InputError(f"{role}: {error}. {name} takes {', '.join(signature.parameters)}.") from None
    return make(**keys)


def ready_made(order: Any, features: Any) -> tuple[Any, Any]:
    """Turn tables into the functions of `farm.order` that they name, and a list of features into one function."""
    if isinstance(features, list | tuple) and features:
        parts = [_from_table(f"features[{number}]", each) for number, each in enumerate(features)]
        features = ready.Several(tuple(parts)) if all(map(callable, parts)) else features
    return _from_table("order", order), features


def checked_every(every: Any) -> int:
    return whole_number("every", every, "the number of time steps between readings of λ")


class MolecularModel(HostedModel):
    """The base of the MD models. The user's functions see each state as a `Frame`."""

    _viewed = "one frame, with the read-only NumPy arrays frame.positions, frame.velocities and frame.box"
    _particles: Particles
    _export_scale = 1
    """What `atoms` multiplies lengths by: 10 from nm to ångström."""

    point_suffixes: tuple[str, ...]

    @abstractmethod
    def _frame(self, state: Array) -> Frame: ...

    @abstractmethod
    def point_text(self, state: Array, title: str) -> str:
        """Write a plain state as the text of a file that the engine can start from."""

    @abstractmethod
    def _readings_in(self, file: str) -> list[Array]:
        """Read the configurations in one of the engine's files, as the engine would report them."""

    def states_in(self, file: str) -> list[Array]:
        """Read plain states from one of the engine's files."""
        try:
            return [self._completed(each) for each in self._readings_in(file)]
        except RunError as error:
            raise InputError(f"{file}: {error}") from None

    def using_engine(self) -> contextlib.closing[Any]:
        """End the engine's process afterwards, if reading or writing files has started one."""
        return contextlib.closing(self._engine)

    def _view(self, state: Array) -> Frame:
        """Make the read-only frame of a state that the user's functions are given."""
        locked = state.view()
        locked.flags.writeable = False
        frame = self._frame(locked)
        frame._describe = partial(self._particles_of, locked)
        return frame

    def _particles_of(self, state: Array) -> Particles:
        """Give the units, masses, charges and names of a state's atoms. In most engines, all states share them."""
        return self._particles

    def frame(self, state: Array) -> Frame:
        """The frame of a state. Every MD model has this method.

        Args:
            state: A state of a stored point or path, or `model.start`.

        Returns:
            The frame that your own functions would be given for this state.

        Example:
            >>> script = '''
            ... region box block -9 9 -9 9 -9 9
            ... create_box 1 box
            ... create_atoms 1 single -1 0 0
            ... mass 1 1
            ... fix move all nve
            ... fix bath all langevin 1.0 1.0 1.0 ${seed}
            ... '''
            >>> model = farm.LAMMPS(script, every=10)
            >>> model.frame(model.start).box.diagonal().tolist()
            [18.0, 18.0, 18.0]
        """
        return self._view(np.asarray(state))

    def _export_names(self, state: Array) -> Sequence[str]:
        return self._particles_of(state).names or ()

    def atoms(self, state: Array) -> tuple[list[str], Array, Array | None]:
        """The atoms of a state, as they are exported.

        Args:
            state: A state of a stored point or path, or `model.start`.

        Returns:
            Each atom's name, the unwrapped positions, and the box vectors as rows, or None if nothing is periodic.
            In LAMMPS the name is the type, and lengths are in the script's units. Otherwise lengths are in ångström,
            and not in nm, and the name is the element. For an unknown element, GROMACS and OpenMM give the atom's own
            name, and OpenMM without a topology gives "X".

        Example:
            >>> script = '''
            ... region box block -9 9 -9 9 -9 9
            ... create_box 1 box
            ... create_atoms 1 single -1 0 0
            ... mass 1 1
            ... fix move all nve
            ... fix bath all langevin 1.0 1.0 1.0 ${seed}
            ... '''
            >>> model = farm.LAMMPS(script, every=10)
            >>> types, positions, box = model.atoms(model.start)
            >>> types, positions.tolist()
            (['1'], [[-1.0, 0.0, 0.0]])
        """
        state = np.asarray(state)
        frame, scale = self._frame(state), self._export_scale
        box = None if frame.box is None else scale * frame.box
        return list(self._export_names(state)), scale * frame.positions, box

    def _checked_kick(self, given: Any) -> Kick | None:
        if kick := Kick.of(given):
            self.without_noise = kick.too_rare
        return kick

    def box_of(self, state: Array) -> Box | None:
        frame, particles = self._view(state), self._particles_of(state)
        if frame.box is None or sum(frame.periodic) < 2:
            return None
        one, other = frame.box[np.flatnonzero(frame.periodic)[:2]]
        volume = abs(float((np.cross(one, other) * frame.box[2]).sum())) if all(frame.periodic) else None
        metre, second = (None, None) if particles.nm is None else (1e-9 * particles.nm, 1e-12 * self._time_unit)
        return Box(volume, math.hypot(*np.cross(one, other)), self.atoms_looked_at(state), metre, second)

    def atoms_looked_at(self, state: Array) -> int:
        """Count the atoms that λ may find in a cluster. For any other λ, that is all of them."""
        frame = self._view(state)
        return len(self._order_function.looked_at(frame) if self.counts_a_cluster else frame.positions)

    @property
    def _time_unit(self) -> float:
        """The unit of the model's time, in ps. ASE's velocities have another, which `Particles` gives."""
        return 1.0

    @property
    def counts_a_cluster(self) -> bool:
        return isinstance(self._order_function, Cluster)

    def in_cluster(self, state: Array) -> Array:
        """Give each atom a positive number if it is in the cluster that λ counts. For ice, that is its polytype's."""
        assert isinstance(self._order_function, Cluster)
        return self._order_function.members(self._view(state))
