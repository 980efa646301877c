"""A model's fingerprint: its values and code by name, so that a resumed run can tell what changed.

Code counts by its bytecode, with the globals, closures and helpers it reads. Comments, docstrings, line numbers and
file names are left out. Bytecode differs between Python versions, so each function also has a hash of its source
tokens, which stands in when the versions differ.
"""

import functools
import inspect
import itertools
import re
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from farm.configurations.objects import attributes_of
from farm.usercode.inspection import PACKAGE_FOLDER, bytecode, captured, is_users, names_in, short_hash

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_DEEPEST = 12
_DEEPEST_PICKLE = 40  # an object takes three levels: itself, its state and an item of that
_MOST_PICKLED_PARTS = 100_000  # about a second's worth

GENERATORS = {"Generator", "RandomState", "Random", "MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"}
"""The classes of random generators, whose contents change with every use."""


def _source_hash(function: FunctionType) -> str:
    """Hash a function's source without its docstrings, comments and spaces, or its bytecode if there is no source."""
    try:
        text = inspect.getsource(function)
    except (OSError, SyntaxError, TypeError):
        return bytecode(function.__code__)
    return short_hash(re.sub(r'"""[\s\S]*?"""|#.*|\s', "", text))


def _steady_text(value: Any) -> str:
    """Write a value as `repr` does, but without memory addresses, and with a frozen set of texts in order."""
    if isinstance(value, frozenset) and any(isinstance(item, str) for item in value):
        return repr(sorted(map(_steady_text, value)))
    return repr(value) if isinstance(value, str) else re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _pickled_parts(value: Any, depth: int = 0, around: tuple[int, ...] = ()) -> Iterator[str]:
    """Yield texts for all that pickle would save of a value. Unlike its bytes, they are the same in every process."""
    if depth > _DEEPEST_PICKLE or id(value) in around or type(value).__name__ in GENERATORS:
        return
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield f"{value.shape} {short_hash(value.tobytes())}"
    elif value is None or isinstance(value, int | float | complex | str | bytes):
        yield repr(value)
    elif isinstance(value, FunctionType) and is_users(value):
        # Not its bytecode, which differs between Python versions.
        flattener = _Flattener(thorough=True)
        flattener.add("", value)
        yield repr(flattener.parts | flattener.sources)
    elif isinstance(value, FunctionType | type | ModuleType | PurePath):
        yield getattr(value, "__name__", None) or getattr(value, "name", "")
    else:
        for inner in _pickled_items(value):
            yield from _pickled_parts(inner, depth + 1, (*around, id(value)))


def _pickled_items(value: Any) -> Iterable[Any]:
    """List what a container holds, or what pickle would make an object from. Of one that it cannot, its attributes."""
    if isinstance(value, set | frozenset):
        return sorted(value, key=_steady_text)
    if isinstance(value, list | tuple | deque):
        return value
    if isinstance(value, dict):
        return value.items()
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        return [getattr(value, "__dict__", None)]
    return (
        [reduced] if isinstance(reduced, str) else [list(it) if isinstance(it, Iterator) else it for it in reduced[1:5]]
    )


def _contents_hash(value: Any) -> str | None:
    """Hash all that a library's object, or one with slots, holds. It begins with the version of that library.

    It is None for a class, or for an object of the user's whose attributes the fingerprint has anyway.
    """
    kind = type(value)
    if isinstance(value, type) or (is_users(kind) and not any(vars(base).get("__slots__") for base in kind.__mro__)):
        return None
    version = getattr(sys.modules.get(kind.__module__.partition(".")[0]), "__version__", "")
    parts = itertools.islice(_pickled_parts(value), _MOST_PICKLED_PARTS)
    return f"{_PYTHON} {version} #{short_hash(' '.join(parts))}"


class Ready:
    """The base of the functions in `farm.order`, whose fields say all that they do."""


class _Flattener:
    """Flattens values into `parts`, a text for each dotted name."""

    def __init__(self, thorough: bool = False, within: tuple[int, ...] = ()) -> None:
        """Start with no parts. Only if `thorough` does it look into deques and slots, which fingerprints leave out.

        A long container gets a flattener of its own. `within` has the ids of the containers around it, to
        which its items may refer back.
        """
        self._thorough, self._within = thorough, within
        self.parts: dict[str, str] = {}
        self.sources: dict[str, str] = {}
        self.classes: dict[str, type] = {}
        self.contents: dict[str, str] = {}  # hashes of the objects that `parts` cannot see into
        self._open: list[int] = []

    def add(self, name: str, value: Any, attributes: list[str] | None = None) -> None:
        """Record a value by name, unless it is too deep or contains itself. Of a module, only `attributes` count."""
        value = getattr(value, "py_func", value) if callable(value) else value
        if id(value) in self._open or id(value) in self._within or len(self._open) > _DEEPEST:
            return
        self._open.append(id(value))
        self._add_by_type(name, value, attributes or [])
        self._open.pop()

    def _add_by_type(self, name: str, value: Any, attributes: list[str]) -> None:
        if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            small = value.size <= 8
            self.parts[name] = repr(value.tolist()) if small else f"#{value.shape} {short_hash(value.tobytes())}"
        elif value is None or isinstance(value, int | float | complex | str | bytes | range):
            self.parts[name] = repr(value) if len(repr(value)) <= 80 else f"#{short_hash(repr(value))}"
        elif isinstance(value, PurePath):
            self.parts[name] = value.name
        elif isinstance(value, list | tuple | set | frozenset | dict | np.ndarray) or (
            self._thorough and type(value) is deque
        ):
            self._add_container(name, value, attributes)
        elif isinstance(value, FunctionType):
            self._add_function(name, value)
        elif isinstance(value, functools.partial):
            self.add(name, {"function": value.func, "arguments": value.args, **value.keywords})
        elif isinstance(value, Ready):
            self.add(name, {"kind": type(value).__name__, **vars(value)})
        elif isinstance(value, MethodType):
            self.add(name, {"method": value.__func__, "self": value.__self__})
        elif isinstance(value, staticmethod | classmethod | property):
            self.add(name, value.fget if isinstance(value, property) else value.__func__)
        elif isinstance(value, ModuleType):
            for attribute in attributes if is_users(value) else ():
                if attribute in vars(value):
                    self.add(f"{name}.{attribute}", vars(value)[attribute], attributes)
        else:
            self._add_object(name, value)
            if not self._thorough and (contents := _contents_hash(value)):
                self.contents[name] = contents

    def _add_container(self, name: str, value: Any, attributes: list[str]) -> None:
        """Record each item of a container, or one hash of them all if there are more than 64."""
        if is_users(type(value)):
            self.classes[type(value).__qualname__] = type(value)
        inner = self if len(value) <= 64 or self._thorough else _Flattener(within=(*self._within, id(value)))
        if isinstance(value, set | frozenset):
            value = sorted(value, key=_steady_text)
        for place, (label, item) in enumerate(value.items() if isinstance(value, dict) else enumerate(value)):
            if not isinstance(label, str | int) and _steady_text(label) != repr(label):
                # Its text would differ from one process to the next.
                inner.add(f"{name}[key {place}]", label, attributes)
                label = f"value {place}"
            inner.add(f"{name}[{label}]", item, attributes)
        if inner is not self:
            self.parts[name] = f"#{short_hash(repr(inner.parts))}"
            self.contents |= inner.contents

    def _add_function(self, name: str, function: FunctionType) -> None:
        """Record a function's code, and the closure, defaults and globals that it reads."""
        code, names = function.__code__, names_in(function.__code__)
        if code.co_filename.startswith(PACKAGE_FOLDER + "/"):
            # Built-in models keep their meaning in every version, whatever happens to their code.
            self.parts[name] = f"farm {function.__qualname__}"
        else:
            self.parts[name], self.sources[name] = f"#{bytecode(code)}", _source_hash(function)
        for label, value in captured(function).items():
            self.add(f"{name}.{label}", value, names)
        self.add(f"{name}.defaults", function.__defaults__ or ())
        self.add(f"{name}.defaults", function.__kwdefaults__ or {})
        for label in names:
            value = function.__globals__.get(label, _Flattener)
            if isinstance(value, FunctionType) and value.__module__ != function.__module__ and not is_users(value):
                self.parts[f"{name}.{label}"] = value.__qualname__
            elif value is not _Flattener and not label.startswith("__"):
                self.add(f"{name}.{label}", value, names)

    def _add_object(self, name: str, value: Any) -> None:
        """Record an object or a class by its type's name, with the members of those that the user defined."""
        kind = value if isinstance(value, type) else type(value)
        self.parts[name] = f"{kind.__name__} {getattr(value, '__name__', '')}".strip()
        holders = [base for base in reversed(kind.__mro__) if is_users(base)]
        self.classes |= {holder.__qualname__: holder for holder in holders}
        if kind is not value and (holders or kind.__name__ in ("SimpleNamespace", "Namespace")):
            holders.append(value)
        for holder in holders:
            for label, member in getattr(holder, "__dict__", {}).items():
                if label in ("__call__", "__init__") or not label.startswith(("__", "_abc")):
                    self.add(f"{name}.{label}", member)
        if self._thorough and holders and kind is not value and not hasattr(value, "__dict__"):
            self.add(name, attributes_of(value))
        if not holders and kind is not value:
            # Of a library's object, such as a spline, the arrays are its data; the rest may differ from run to run.
            members = getattr(value, "__dict__", {})
            self.add(name, {label: each for label, each in members.items() if isinstance(each, np.ndarray)})
        if hasattr(value, "__wrapped__"):
            self.add(f"{name}.wrapped", value.__wrapped__)


def classes_in(*values: Any) -> dict[str, type]:
    """Find the user's own classes that these values hold or their code names."""
    flattener = _Flattener(thorough=True)
    flattener.add("", values)
    return dict(sorted(flattener.classes.items()))


def changed_contents(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Write a phrase for each object whose contents changed while its library did not.

    That is no proof of another model, since an object may hold a cache or unused memory.
    """
    changed = []
    for name, recorded in old.get("contents", {}).items():
        now = new["contents"].get(name, recorded)
        if now != recorded and now.partition("#")[0] == recorded.partition("#")[0]:
            changed.append(f"the contents of the model's {name} changed")
    return changed


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Write a phrase for each part of the model that differs between two fingerprints."""
    before, after = old["parts"], new["parts"]
    if old["python"] != new["python"]:
        before, after = (each["parts"] | {k: f"#{v}" for k, v in each["sources"].items()} for each in (old, new))
    notes = []
    for name in sorted({*before, *after}):
        was, now = before.get(name, "absent"), after.get(name, "absent")
        if was != now:
            opaque = was.startswith("#") or now.startswith("#")
            notes.append(f"the model's {name} changed" if opaque else f"the model's {name} was {was} and is now {now}")
    return notes


def fingerprint_of(values: dict[str, Any]) -> dict[str, Any]:
    """Flatten named values and functions into texts that can be stored, and compared by `differences`."""
    flattener = _Flattener()
    for name, value in values.items():
        flattener.add(name, value)
    return {"python": _PYTHON, "parts": flattener.parts, "sources": flattener.sources, "contents": flattener.contents}


def _filtered(recorded: dict[str, Any], keeps: Callable[[str], bool]) -> dict[str, Any]:
    return recorded | {
        kind: {name: text for name, text in parts.items() if keeps(name)}
        for kind, parts in recorded.items()
        if isinstance(parts, dict)
    }


def only_parts(recorded: dict[str, Any], beginnings: tuple[str, ...]) -> dict[str, Any]:
    """Cut a fingerprint down to the parts whose names have one of these beginnings."""
    return _filtered(recorded, lambda name: name.startswith(beginnings))


def without_parts(recorded: dict[str, Any], beginnings: tuple[str, ...]) -> dict[str, Any]:
    """Leave out of a fingerprint the parts whose names have one of these beginnings."""
    return _filtered(recorded, lambda name: not name.startswith(beginnings))
