"""A model from an engine that the user wrote."""

from collections.abc import Callable
from typing import Any

from farm.errors import InputError
from farm.models.configurations import start_array
from farm.models.serial import Engine, SerialModel


class EngineModel(SerialModel):
    """Dynamics run by your own `farm.Engine`.

    engine: a class or function that makes one, without arguments. Each worker thread makes its own.
    start: a state in A.
    """

    def __init__(self, engine: Callable[[], Engine], *, start: Any) -> None:
        self._make, self.start = engine, start_array(start)
        if not callable(engine):
            raise InputError("engine must be a class or function that makes an engine, not the engine itself.")

    def describe(self) -> dict[str, Any]:
        return {"engine": self._make, "start": self.start, "dtype": str(self.start.dtype)}

    def _new_engine(self) -> Engine:
        engine = self._make()
        if missing := [name for name in ("begin", "advance", "state") if not callable(getattr(engine, name, None))]:
            raise InputError(f"The engine has no method {missing[0]}. See help(farm.Engine) for the three it needs.")
        return engine
