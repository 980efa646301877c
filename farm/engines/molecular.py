"""What the MD models share: the frame that the user's functions are given, kicks, and export."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from farm import order as ready
from farm.arrays import Array
from farm.engines.hosted import HostedModel
from farm.engines.kick import Kick
from farm.errors import InputError, whole_number
from farm.order.frame import Frame as Frame
from farm.order.frame import Particles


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


def checked_every(every: Any) -> int:
    return whole_number("every", every, "the number of time steps between readings of λ")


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
        frame = self._frame(locked)
        frame._describe = partial(self._particles, locked)
        return frame

    def _particles(self, state: Array) -> Particles:
        """By default, lengths are in nm and times in ps, and the masses and charges are unknown."""
        return Particles(names=self.atoms(state)[0])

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

    def _kicked(self, given: Any) -> Kick | None:
        if kick := Kick.of(given):
            self.without_noise = kick.too_rare
        return kick

    def volume(self, state: Array) -> float | None:
        frame = self._frame(state)
        if frame.box is None or not all(frame.periodic):
            return None
        if np.triu(frame.box, 1).any():
            return abs(float(np.linalg.det(frame.box)))
        return abs(float(np.prod(frame.box.diagonal())))

    @property
    def counts_a_cluster(self) -> bool:
        return isinstance(self._function, ready.LargestCluster)

    def in_cluster(self, state: Array) -> Array:
        """Whether each atom is in the cluster that λ counts."""
        assert isinstance(self._function, ready.LargestCluster)
        return self._function.members(self._view(state))
