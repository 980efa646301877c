"""A model from an engine that the user wrote."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from farm.configurations.arrays import indexable, one_or_many, start_array
from farm.configurations.truncation import check_holds, has_whole_numbers
from farm.errors import InputError
from farm.models.engine import Engine
from farm.models.question import Question
from farm.models.regions import Given, GivenFeatures, Products
from farm.models.serial import SerialModel
from farm.notices import Notice


class EngineModel(SerialModel):
    """Dynamics run by an engine of your own: a class with the three methods of `farm.Engine`.

    Args:
        engine: The class, or a function without arguments that makes an engine. Each worker thread calls it once.
        start: The state to start from, as an array of numbers, in or near A.
        in_a: A function of the state that is true inside A, or a formula of `order` and `state[i]`. Without it, A is
            all that lies before the first interface.
        in_b: The same for B. A dict of them names several products. Without it, B begins at the last interface.
        features: What to learn λ from: a function of the state that returns several numbers, or a list of formulas.
        starts: A list of states, in place of `start`.

    Example:
        >>> class Autoregression:
        ...     def begin(self, state, key):  # take on the state, seed the noise, and return λ
        ...         self.x, self.rng = float(state[0]), np.random.default_rng(key)
        ...         return self.x
        ...
        ...     def advance(self):  # take one step; return λ and the time that passed
        ...         self.x = 0.8 * self.x + self.rng.normal()
        ...         return self.x, 1.0
        ...
        ...     def state(self):
        ...         return np.array([self.x])
        >>> model = farm.EngineModel(Autoregression, start=[0.0])
        >>> farm.simulate(model, time=10, samples=11, seed=1).order.shape
        (1, 11)
    """

    def __init__(
        self,
        engine: Callable[[], Engine],
        *,
        start: Any = None,
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[Any] | None = None,
    ) -> None:
        if not callable(engine):
            raise InputError("engine must be a class or function that makes an engine, not the engine itself.")
        self._make = engine
        self._start_from([start_array(each) for each in one_or_many(start, starts)])
        question = Question.of(None, in_a, in_b, features, size=indexable(self.start))
        self.question = dataclasses.replace(question, has_order=True)

    def describe(self) -> dict[str, Any]:
        return {"engine": self._make, "start": self.start, "dtype": str(self.start.dtype)}

    def _new_engine(self) -> Engine:
        engine = self._make()
        if missing := [name for name in ("begin", "advance", "state") if not callable(getattr(engine, name, None))]:
            raise InputError(f"The engine has no method {missing[0]}. See help(farm.Engine) for the three it needs.")
        return engine

    def prepare(self) -> list[Notice]:
        if not self._probed and has_whole_numbers(self.plain(self.start).dtype):
            engine, start = self._new_engine(), self.plain(self.start)
            engine.begin(start.copy(), 0)
            for _ in range(8):
                engine.advance()
                check_holds(start.dtype, engine.state(), "The engine")
        return super().prepare()
