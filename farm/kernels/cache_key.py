"""A name for all that goes into a compiled function, so that its machine code can be used again by another process.

A stale kernel would give a wrong rate. So, unlike the fingerprint, this knows only a few kinds of value, and gives no
name at all to a function that reads any other.
"""

import functools
import hashlib
import os
import sys
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np
from numba.extending import is_jitted

from farm.kernels.constants import Constants
from farm.usercode.inspection import bytecode, captured, names_in
from farm.version import build

_MOST_VALUES = 2000  # a property may make new ones without end
_TRUSTED = {"builtins", "math", "cmath", "operator", "_operator", "numpy", "numba", "farm"}
"""Libraries whose contents are known from their versions."""


class _UnknownValue(Exception):
    pass


@functools.cache
def _toolchain() -> str:
    """Describe all that shapes machine code besides the function: versions, numba's options and the processor."""
    versions = sys.version, np.__version__, numba.__version__, llvmlite.__version__
    options = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    return repr((build(), versions, options, llvm.get_process_triple(), *processor()))


def processor() -> tuple[str, str]:
    """Give the name and the features of the processor that numba compiles for."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    host = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return host[0] if name is None else name, host[1] if features is None else features


def _is_trusted(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _TRUSTED


class _KeyHasher:
    def __init__(self) -> None:
        self.hash = hashlib.sha256(_toolchain().encode())
        self._seen: dict[int, tuple[int, Any]] = {}  # held, so that no identity is used twice
        self._attributes: set[str] = set()
        self._modules: list[tuple[ModuleType, set[str]]] = []

    def _hash_parts(self, *parts: Any) -> None:
        self.hash.update(repr(parts).encode())

    def read(self, value: Any) -> None:
        """Add a value, and all that it refers to, to the hash. Raise _UnknownValue for a kind that is not known."""
        if type(value) in (type(None), bool, int, float, complex, str, bytes) or isinstance(value, numba.types.Type):
            return self._hash_parts(type(value).__name__, value)
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self._hash_parts(type(value).__name__, value.dtype, value.shape, value.strides)
            return self.hash.update(value.tobytes())
        if isinstance(value, tuple):
            self._hash_parts(len(value), getattr(value, "_fields", None))
            for item in value:
                self.read(item)
            return None
        # Each of an object's methods brings a stand-in of its own for that object.
        identity = id(value._farm_original if isinstance(value, Constants) else value)
        if identity in self._seen:
            return self._hash_parts("again", self._seen[identity][0])
        if len(self._seen) > _MOST_VALUES:
            raise _UnknownValue
        self._seen[identity] = len(self._seen), value
        if is_jitted(value):
            fixed = not getattr(value, "_can_compile", True) and value.nopython_signatures
            options = sorted(value.targetoptions.items())
            self._hash_parts(options, value.locals, fixed, value._compiler.pipeline_class.__name__)
            return self.read_function(value.py_func)
        return self._read_module(value) if isinstance(value, ModuleType) else self._read_named(value)

    def _read_named(self, value: Any) -> None:
        """Hash a value that its name identifies: a named tuple's class, a ufunc, or a trusted library's function."""
        name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
        if isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
            self._hash_parts(value._fields, getattr(value, "_field_defaults", None))
        elif isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value:
            self._hash_parts(name)
        elif name and callable(value) and _is_trusted(module := getattr(value, "__module__", None)):
            if not isinstance(getattr(value, "__self__", None), ModuleType | None):
                raise _UnknownValue
            self._hash_parts(module, name)
            self.read(tuple(captured(value).items()))
        else:
            raise _UnknownValue

    def read_function(self, function: FunctionType) -> None:
        """Hash a function's bytecode, defaults, closure, and the globals that it names."""
        self._hash_parts(bytecode(function.__code__))
        self.read((function.__defaults__, *(function.__kwdefaults__ or {}).items()))
        self.read(tuple(captured(function).items()))
        self._attributes.update(names := names_in(function.__code__))
        self.read(tuple((name, function.__globals__[name]) for name in names if name in function.__globals__))

    def _read_module(self, module: ModuleType) -> None:
        """Hash a frozen dict or a trusted module now, and leave any other module to `read_attributes`."""
        if isinstance(module, Constants) and (entries := module.entries_for_numba()) is not None:
            self.read(entries)
        elif not isinstance(module, Constants) and _is_trusted(module.__name__):
            real = vars(sys.modules[module.__name__])
            replaced = [item for item in vars(module).items() if real.get(item[0], item[1]) is not item[1]]
            self.read((module.__name__, *replaced))
        else:
            self._modules.append((module, set()))

    def read_attributes(self) -> None:
        """Hash each attribute of the modules met that any function names, since functions can pass modules around."""
        while any(self._attributes - done for _, done in self._modules):
            for number, (module, done) in enumerate(self._modules):
                done |= (names := self._attributes - done)
                self.read((number, *((name, getattr(module, name)) for name in sorted(names) if hasattr(module, name))))


def key_of(function: FunctionType) -> str | None:
    """Hash all that goes into a function's machine code. Return None if it reads what cannot be vouched for."""
    # A user's property may raise anything, and numba need never have touched it.
    with suppress(Exception):
        reader = _KeyHasher()
        reader.read_function(function)
        reader.read_attributes()
        return reader.hash.hexdigest()
    return None
