"""Finding a step that writes a number which the state cannot hold. NumPy and numba both cut it without a word."""

from collections.abc import Callable
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError


class Truncated(InputError):
    """A step wrote a number of which the state's type would lose a part."""


def check_holds(dtype: np.dtype[Any], value: Any, writer: str = "step") -> None:
    """Raise Truncated if an array of this type would lose a fraction or an imaginary part of the value."""
    if dtype.kind not in "biuf" or (given := np.asarray(value)).dtype.kind not in "fc":
        return
    if given.dtype.kind == "c" and given.imag.any():
        raise Truncated(
            f"{writer} puts a complex number into a state of {dtype}, which drops its imaginary part. Make the start "
            "complex, as np.array(start, complex) does."
        )
    if dtype.kind != "f" and (cut := given.real != np.floor(given.real)).any():
        raise Truncated(
            f"{writer} puts {given.real[cut][0]:.6g} into a state of {dtype}, which cuts off the fraction. Make the "
            "start's numbers floats, as in [100.0] or np.array(start, float). If whole numbers are meant, round them "
            "yourself, with int() or np.floor."
        )


def has_whole_numbers(dtype: np.dtype[Any]) -> bool:
    if dtype.names:
        return any(has_whole_numbers(dtype[name].base) for name in dtype.names)
    return dtype.kind in "biu"


def _with_floats(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Make the same dtype with floats in place of its integers."""
    if dtype.names:
        return np.dtype([(name, _with_floats(dtype[name].base), dtype[name].shape) for name in dtype.names])
    return np.dtype(float) if dtype.kind in "iu" else dtype


def _check_fields_hold(like: np.dtype[Any], state: Array) -> None:
    """Raise Truncated if any field of a state has a value that the dtype `like` would cut."""
    for name in like.names or ():
        _check_fields_hold(like[name].base, state[name])
    check_holds(like, state)


def watch_step(step: Callable[[Array], Any], state: Array) -> None:
    """Take one step in Python, and check what it writes. Its own errors are left for the run to report."""
    writes = []

    class Watched(np.ndarray):
        def __setitem__(self, place: Any, value: Any) -> None:
            if np.may_share_memory(self, state):
                writes.append(place)
                check_holds(self.dtype[place].base if isinstance(place, str) else self.dtype, value)
            super().__setitem__(place, value)

    before = state.copy()
    try:
        with np.errstate(all="ignore"):
            step(state.view(Watched))
            if not writes and has_whole_numbers(state.dtype) and state.tobytes() != before.tobytes():
                # It writes where that cannot be seen, as compiled helpers do. So see what it would make of floats.
                step(wide := before.astype(_with_floats(state.dtype)))
                _check_fields_hold(state.dtype, wide)
    except Truncated:
        raise
    except Exception:
        state[...] = before
