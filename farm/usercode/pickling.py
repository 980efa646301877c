"""Pickles the user's code by value, so that its file need not be installed where it is loaded."""

import io
import random
import sys
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from farm.usercode.inspection import is_users


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles random generators without their state. As copies, they would give every worker the same noise."""

    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is random.Random or isinstance(thing, np.random.BitGenerator):
            return type(thing), ()
        if type(thing) is np.random.RandomState:
            return np.random.RandomState, ()
        return super().reducer_override(thing)


def by_value(thing: Any) -> bytes:
    """Pickle something together with the code that it needs from the user's own modules."""
    already = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and name == module.__name__
        and name not in already
        and str(vars(module).get("__file__")).endswith(".py")
        and is_users(module)
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(data := io.BytesIO()).dump(thing)
        return data.getvalue()
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
