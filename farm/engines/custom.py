"""A model from an engine that the user wrote."""

from collections.abc import Callable, Sequence
from typing import Any

from farm.errors import InputError
from farm.models.configurations import indexable, one_or_many, start_array
from farm.models.regions import Given, GivenFeatures, Products, Regions
from farm.models.serial import Engine, SerialModel
from farm.models.truncation import check_holds, has_whole_numbers


class EngineModel(SerialModel):
    """Dynamics run by your own `farm.Engine`.

    engine: a class or function that makes one, without arguments. Each worker thread makes its own.
    start, starts: a state in A, or a list of them.
    in_a, in_b: functions of the state, or formulas of `order` and state[i], that are true in A and in B. `in_b` may
        name several products in a dict.
    features: a function of the state that returns the numbers to learn λ from, or a list of formulas.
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
        self._set_regions(Regions(in_a, in_b, size=indexable(self.start)))
        self._set_features(features, size=indexable(self.start))

    def describe(self) -> dict[str, Any]:
        return {"engine": self._make, "start": self.start, "dtype": str(self.start.dtype)}

    def _new_engine(self) -> Engine:
        engine = self._make()
        if missing := [name for name in ("begin", "advance", "state") if not callable(getattr(engine, name, None))]:
            raise InputError(f"The engine has no method {missing[0]}. See help(farm.Engine) for the three it needs.")
        return engine

    def prepare(self) -> list[str]:
        if not self._probed and has_whole_numbers(self.plain(self.start).dtype):
            engine, start = self._new_engine(), self.plain(self.start)
            engine.begin(start.copy(), 0)
            for _ in range(8):
                engine.advance()
                check_holds(start.dtype, engine.state(), "The engine")
        return super().prepare()
