"""Noise for dynamics that have none: at fixed time steps, a part of each velocity is drawn anew.

The time steps are those of the trajectory's own count, which is part of its state. So the basin run and the trials
follow one law, as they would not if each trial began with a kick.
"""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import InputError, whole_number
from farm.hosting.server import subkey

_EXAMPLE = "as in kick = { temperature = 1.0, every = 100, keep = 0.99 }"
SAME_TEMPERATURE = 1e-3
"""The share by which two temperatures may differ. Over a barrier of 30 kT, it changes a rate by 3% at most."""


class Kick(NamedTuple):
    temperature: float
    every: int
    keep: float

    @classmethod
    def of(cls, given: Any) -> "Kick | None":
        """Check the user's `kick` table, and make a Kick of it. None stays None."""
        if given is None:
            return None
        if not isinstance(given, Mapping) or set(given) != set(cls._fields):
            raise InputError(f"kick needs a temperature, every and keep, {_EXAMPLE}; it is {given!r}.")
        temperature, keep = given["temperature"], given["keep"]
        if str(getattr(temperature, "unit", "")) == "kelvin":
            temperature = temperature / temperature.unit
        if not _is_number(temperature) or not 0 < temperature < math.inf:
            raise InputError(f"kick.temperature must be a positive number, not {temperature!r}. Give the thermostat's.")
        if not _is_number(keep) or not 0 <= keep < 1:
            raise InputError(
                f"kick.keep is the share of each velocity that a kick leaves, from 0 to below 1, not {keep!r}."
            )
        every = whole_number("kick.every", given["every"], "the number of time steps between kicks")
        return cls(float(temperature), every, float(keep))

    def check_temperature(self, holder: str, temperature: float) -> None:
        """Refuse a kick that would work against `holder`, a thermostat or barostat at `temperature`."""
        if not math.isclose(self.temperature, temperature, rel_tol=SAME_TEMPERATURE):
            raise InputError(
                f"kick.temperature is {self.temperature:g}, and the {holder} is at {temperature:g}. The system would "
                "be at neither temperature. Give both the same."
            )

    def noise(self, generator: np.random.RandomState, variance: Array) -> Array:
        """Draw the random part of each atom's new velocity. `variance` is kT/m of each atom, as a column."""
        return np.asarray(np.sqrt((1 - self.keep**2) * variance) * generator.standard_normal((len(variance), 3)))

    @property
    def too_rare(self) -> str:
        """The advice for a model that has this kick and still shows no noise."""
        return f"The kick comes only every {self.every:,} time steps, or finds no atom that moves. Lower kick.every."


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def generator_for(key: int) -> np.random.RandomState:
    """Make the generator of a trial's kicks. NumPy promises that this kind is the same in every version."""
    return np.random.RandomState(divmod(subkey(key, -1), 2**32))


def stretches(kick: Kick | None, step: int, steps: int) -> Iterator[tuple[Kick | None, int]]:
    """Cut the next `steps` after `step` at the kicks. Yield each piece's opening kick, or None, and its length."""
    if not kick:
        yield None, steps
        return
    end = step + steps
    while step < end:
        length = min(end - step, kick.every - step % kick.every)
        yield kick if step % kick.every == 0 else None, length
        step += length
