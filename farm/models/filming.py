"""Keeps every frame that an engine passes through, for engines that cannot replay or for which that costs too much."""

from typing import Any

import numpy as np

from farm.arrays import Array
from farm.models.base import Frames


class Camera:
    """An Engine around another, for one trial or one walker. Beginning again is a restart, in the same film."""

    def __init__(self, engine: Any) -> None:
        self._engine = engine
        self._states: list[Array] = []
        self._times: list[float] = []

    def begin(self, state: Array, key: int) -> float:
        if self._states:
            self._states[-1] = np.array(state)
        return float(self._engine.begin(state, key))

    def advance(self) -> tuple[float, float]:
        order, passed = self._engine.advance()
        self._states.append(np.array(self._engine.state()))
        self._times.append(passed)
        return order, passed

    def state(self) -> Array:
        return np.asarray(self._engine.state())

    def film(self, like: Array) -> Frames:
        return Frames(np.array(self._states, like.dtype).reshape(-1, *like.shape), np.cumsum(self._times, dtype=float))
