"""What the OpenMM and LAMMPS models share: the frame that the user's functions are given, kicks, and export."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from farm import order as ready
from farm.arrays import Array
from farm.engines.hosted import HostedModel
from farm.engines.kick import Kick
from farm.errors import InputError


class Frame(NamedTuple):
    """Read-only arrays in the engine's units, with the atoms always in the same order."""

    positions: Array  # (atoms, 3), unwrapped
    velocities: Array  # (atoms, 3)
    box: Array | None  # (3, 3), a box vector to a row; None if nothing is periodic


def _from_table(role: str, given: Any) -> Any:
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
    """Tables become the functions of `farm.order` that they name, and a list of functions becomes one."""
    if isinstance(features, list | tuple) and features:
        parts = [_from_table(f"features[{number}]", each) for number, each in enumerate(features)]
        features = ready.Several(tuple(parts)) if all(map(callable, parts)) else features
    return _from_table("order", order), features


class MolecularModel(HostedModel):
    _viewed = "one frame, with the read-only NumPy arrays frame.positions, frame.velocities and frame.box"

    @abstractmethod
    def _frame(self, state: Array) -> Frame: ...

    @abstractmethod
    def atoms(self, state: Array) -> tuple[list[str], Array, Array | None]:
        """A name for each atom, the unwrapped positions, and the box vectors or None."""

    def _view(self, state: Array) -> Frame:
        locked = state.view()
        locked.flags.writeable = False
        return self._frame(locked)

    def _kicked(self, given: Any) -> Kick | None:
        if kick := Kick.of(given):
            self.without_noise = kick.too_rare
        return kick

    def volume(self, state: Array) -> float | None:
        frame = self._frame(state)
        if frame.box is None or not all(getattr(frame, "periodic", [True])):
            return None
        return float(np.prod(frame.box.diagonal()))

    @property
    def counts_a_cluster(self) -> bool:
        return isinstance(self._function, ready.LargestCluster)

    def in_cluster(self, state: Array) -> Array:
        """Whether each atom is in the cluster that λ counts."""
        assert isinstance(self._function, ready.LargestCluster)
        return self._function.members(self._view(state))
