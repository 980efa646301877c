"""An SDE or Langevin model that does not fit the lanes, as a Stepper that steps the whole array."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from farm.arrays import Array
from farm.kernels.maths import with_members
from farm.kernels.native import kernel
from farm.models.base import Coarseness, Model
from farm.models.regions import StateFunction
from farm.models.stepper import Stepper

ArrayStep = Callable[[Callable[[StateFunction], Any]], tuple[Callable[..., float], int]]
"""The type of `ContinuousModel._array_step`."""


def flat(values: Any) -> Array:
    return np.asarray(values, np.float64).ravel()


def _roll(a: Any, shift: Any, axis: Any = None) -> Any:
    return np.roll(a, shift, axis)


@kernel
def _roll_flat(values: Array, shift: int, length: int, inner: int) -> Array:
    """Roll a flattened array along an axis of this `length`, which has `inner` numbers for each of its places."""
    out, block, moved = np.empty_like(values), length * inner, shift % length * inner
    for first in range(0, len(values), block):
        source, target = values[first : first + block], out[first : first + block]
        late, early = source[block - moved :], target[moved:]
        for i in range(len(late)):
            target[i] = late[i]
        for i in range(len(early)):
            early[i] = source[i]
    return out


@overload(_roll)  # type: ignore[untyped-decorator]
def _compiled_roll(a: Any, shift: Any, axis: Any = None) -> Any:
    """Give numba a faster np.roll. Its own divides for every element, and takes no axis."""

    def whole(a: Any, shift: Any, axis: Any = None) -> Any:
        return _roll_flat(a.ravel(), shift, a.size, 1).reshape(a.shape)

    def along(a: Any, shift: Any, axis: Any = None) -> Any:
        length, inner = a.shape[axis], 1
        for later in range(axis % a.ndim + 1, a.ndim):
            inner *= a.shape[later]
        return _roll_flat(a.ravel(), shift, length, inner).reshape(a.shape)

    if not (isinstance(a, types.Array) and isinstance(shift, types.Integer)):
        return None
    without_axis = axis is None or isinstance(axis, types.NoneType | types.Omitted)
    return whole if without_axis else along if isinstance(axis, types.Integer) else None


@overload(np.array, strict=False)  # type: ignore[untyped-decorator]
def _compiled_np_array(object: Any, dtype: Any = None) -> Any:
    """Teach numba np.array(state) for an array. It suits tuples and arrays alike, but numba knows only tuples."""
    if not isinstance(object, types.Array):
        return None
    if dtype is None or isinstance(dtype, types.NoneType | types.Omitted):
        return lambda object, dtype=None: object.copy()
    return lambda object, dtype=None: object.astype(dtype)


class OnArrays(Stepper):
    _stand_ins = {id(np): with_members(np, {"roll": _roll}), id(np.roll): _roll}  # noqa: RUF012
    _step_arguments = 4

    _small_state_cost = "low"

    def __init__(self, model: Model, array_step: ArrayStep, tuples: bool, reason: str) -> None:
        """Wrap a model. With `tuples`, its functions take no arrays. `reason` says why the lanes failed, if tried."""
        self._model, self._tuples, self.question = model, tuples, model.question
        self._start_from(list(model.starts))
        self._step, self._memo = array_step(self._on_array)
        self._timed_steps, self.timed_dynamics = True, model.timed_dynamics
        if tuples:
            self._why_plain = reason or "its functions work only on tuples, and the state is too long for one"

    def _on_array(self, read: StateFunction) -> Callable[[Array, float], Array]:
        """Wrap a user's function as one of (array, t) that returns a flat array."""
        function = read.function
        if self._tuples:
            return lambda state, t: flat(read(tuple(state.tolist()), t))
        if read.arguments == 1:
            return lambda state, _t: flat(function(state))
        return lambda state, t: flat(function(state, t))

    def _view(self, state: Array) -> Any:
        return tuple(state.tolist()) if self._tuples else state

    @property
    def kind(self) -> str:
        return self._model.kind

    def describe(self) -> dict[str, Any]:
        return self._model.describe()

    def obeys_detailed_balance(self, states: Array) -> bool | None:
        return self._model.obeys_detailed_balance(states)

    def coarseness(self, states: Array) -> Coarseness | None:
        return self._model.coarseness(states)

    def _culprit_of_step(self) -> str:
        return "a function of the dynamics"

    @property
    def _has_compiled_python(self) -> bool:
        return bool(self._compiled)

    def _culprit(self) -> str:
        return "One of the model's functions"

    def why_broken(self, state: Array) -> str:
        return self._model.why_broken(state)
