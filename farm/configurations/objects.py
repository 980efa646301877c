"""States that are Python objects, as bytes: JSON for the structure, and then the arrays' own bytes.

Unlike a pickle, these name no code. A class is only looked up among those that the model itself has.
"""

import enum
import json
import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from types import MemberDescriptorType, SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from farm.arrays import Array
from farm.errors import InputError

Classes = Mapping[str, type]
_SIMPLE = frozenset({int, float, bool, str, type(None)})
_REMEDY = (
    "A state may hold numbers, text, arrays, lists, tuples, deques, dicts, sets of numbers, and objects that hold "
    "these. Their classes must be your own, and be in the start or be named by step."
)


def attributes_of(value: Any) -> dict[str, Any]:
    """Collect an object's attributes, from its slots and its `__dict__`."""
    slots = [
        name for kind in type(value).__mro__ for name, it in vars(kind).items() if type(it) is MemberDescriptorType
    ]
    in_slots = {name: getattr(value, name) for name in slots if not name.startswith("__") and hasattr(value, name)}
    return in_slots | dict(getattr(value, "__dict__", {}))


def _has_fixed_hash(value: Any) -> bool:
    """Whether a value hashes alike in every process. Text and objects do not, so a set of them changes its order."""
    return all(map(_has_fixed_hash, value)) if type(value) is tuple else isinstance(value, int | float | np.number)


class _Packer:
    def __init__(self, classes: Classes) -> None:
        self._classes, self.data = classes, bytearray()
        self._met: dict[int, int] = {}
        self._views: dict[int, list[Array]] = {}

    def _nodes(self, values: Any) -> list[Any]:
        return [each if type(each) in _SIMPLE else self.node(each) for each in values]

    def _array(self, value: Array) -> list[Any]:
        """Append an array's bytes to `data`, and return its dtype, shape and offset. Overlapping arrays are refused."""
        sharing = self._views.setdefault(id(value if value.base is None else value.base), [])
        if any(np.shares_memory(value, other) for other in (*sharing[:1], *sharing[1:][-8:])):
            raise InputError(
                "Two arrays in the state share their memory, as a slice does with its array. A stored copy would not, "
                "so use .copy(), or keep only the whole array."
            )
        sharing.append(value)
        first = len(self.data)
        self.data += value.tobytes()
        return [dtype_to_descr(value.dtype), value.shape, first]

    def node(self, value: Any) -> Any:
        """Convert a value to what JSON can hold: itself if it is simple, or a list that begins with its kind."""
        kind = type(value)
        own = self._classes.get(kind.__qualname__) is kind
        if kind in _SIMPLE:
            return value
        if isinstance(value, np.generic) and not value.dtype.hasobject:
            return ["scalar", *self._array(np.array(value))]
        if kind is complex:
            return ["complex", value.real, value.imag]
        if kind is tuple or (own and hasattr(kind, "_fields") and isinstance(value, tuple)):
            return ["tuple", kind.__qualname__, self._nodes(value)]
        if own and isinstance(value, enum.Enum):
            return ["enum", kind.__qualname__, self.node(value.value)]
        # What can change may be held in two places, and must still be one thing when it is read back.
        if id(value) in self._met:
            return ["same", self._met[id(value)]]
        self._met[id(value)] = len(self._met)
        if kind is np.ndarray and not value.dtype.hasobject:
            return ["array", *self._array(value)]
        if kind in (list, deque) or (kind is set and all(map(_has_fixed_hash, value))):
            return [kind.__name__, getattr(value, "maxlen", None), self._nodes(value)]
        if kind in (dict, Counter):
            return [kind.__name__, self._nodes(value), self._nodes(value.values())]
        if kind is SimpleNamespace or (own and getattr(kind, "__new__", None) is object.__new__):
            attributes = attributes_of(value)
            return ["object", kind.__qualname__, list(attributes), self._nodes(attributes.values())]
        if isinstance(value, np.random.Generator | np.random.RandomState) or kind.__name__ == "Random":
            raise InputError("A generator does not belong in the state: use the `rng` that step is given.")
        raise InputError(f"The state holds {value!r:.60}, a {kind.__name__}, which cannot be stored. {_REMEDY}")


def pack(value: Any, classes: Classes) -> bytes:
    packer = _Packer(classes)
    try:
        return json.dumps(packer.node(value), separators=(",", ":")).encode() + b"\0" + packer.data
    except RecursionError:
        raise InputError(
            "The state is nested too deeply to be stored. Keep long chains of objects in a list."
        ) from None


def _dtype_from_json(description: Any) -> np.dtype[Any]:
    def as_tuples(fields: Any) -> Any:
        if isinstance(fields, str):
            return fields
        return [(name, as_tuples(kind), *map(tuple, shape)) for name, kind, *shape in fields]

    return descr_to_dtype(as_tuples(description))


class _Unpacker:
    def __init__(self, data: bytes, classes: Classes) -> None:
        self._data, self._classes = data, classes
        self._met: list[Any] = []

    def _values(self, nodes: list[Any]) -> list[Any]:
        return [self.value(each) if type(each) is list else each for each in nodes]

    def _register(self, value: Any) -> Any:
        """Number a mutable value as the packer did, so that a later "same" node can refer to it, and return it."""
        self._met.append(value)
        return value

    def _array(self, description: Any, shape: list[int], first: int) -> Array:
        # frombuffer refuses a type that holds objects.
        return np.frombuffer(self._data, _dtype_from_json(description), math.prod(shape), first).reshape(shape).copy()

    def value(self, node: Any) -> Any:
        """Rebuild the value that `_Packer.node` described."""
        match node:
            case ["scalar", *parts]:
                return self._array(*parts)[()]
            case ["array", *parts]:
                return self._register(self._array(*parts))
            case ["complex", real, imaginary]:
                return complex(real, imaginary)
            case ["tuple", name, items]:
                return tuple.__new__(self._classes.get(name, tuple), self._values(items))
            case ["enum", name, value]:
                kind = self._classes.get(name)
                return kind(self.value(value)) if kind and issubclass(kind, enum.Enum) else self.value(value)
            case ["same", place]:
                return self._met[place]
            case ["list" | "deque" | "set" as name, longest, items]:
                made = self._register([] if name == "list" else set() if name == "set" else deque(maxlen=longest))
                (made.update if name == "set" else made.extend)(self._values(items))
            case ["dict" | "Counter" as name, keys, values]:
                made = self._register({} if name == "dict" else Counter())
                dict.update(made, zip(self._values(keys), self._values(values), strict=True))
            case ["object", name, keys, values]:
                kind = self._classes.get(name)
                made = self._register(SimpleNamespace() if kind is None else object.__new__(kind))
                for key, value in zip(keys, self._values(values), strict=True):
                    (setattr if type(made) is SimpleNamespace else object.__setattr__)(made, key, value)
            case _:
                return node
        return made


def unpack(packed: bytes, classes: Classes) -> Any:
    """Rebuild a state from its bytes. An object of a class that is not given comes back as a SimpleNamespace."""
    structure, _, data = packed.partition(b"\0")
    return _Unpacker(data, classes).value(json.loads(structure))


def packed_states(values: Sequence[Any], classes: Classes) -> Array:
    """Pack states into an object array of shape (state, 1), the form in which a run handles them."""
    return np.array([[pack(value, classes)] for value in values], object)


def unpacked_states(states: Array, classes: Classes) -> Array:
    """Packed states as an array of the user's own objects, without the last axis. Other states stay as they are."""
    if not states.dtype.hasobject:
        return states
    objects = np.empty(states.size, object)
    for place, packed in enumerate(states.flat):
        objects[place] = unpack(packed, classes)
    return objects.reshape(states.shape[:-1])


def as_data(value: Any, within: tuple[int, ...] = ()) -> Any:
    """Convert a state to what JSON can show. A reference back to something that holds it becomes None."""
    if type(value) in _SIMPLE or id(value) in within:
        return value if type(value) in _SIMPLE else None
    within = (*within, id(value))
    if isinstance(value, np.ndarray | np.generic):
        return as_data(value.tolist(), within)
    if isinstance(value, enum.Enum | complex | bytes):
        return str(value)
    if isinstance(value, list | tuple | deque | set):
        return [as_data(each, within) for each in value]
    items = value if isinstance(value, dict) else attributes_of(value)
    return {str(name): as_data(each, within) for name, each in items.items()}


def as_texts(states: Array) -> Array:
    """Unpacked states as JSON."""
    return np.array([json.dumps(as_data(each)) for each in states.flat], object).reshape(states.shape)
