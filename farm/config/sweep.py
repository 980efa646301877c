"""The `[study]` table: which keys vary over which values, and the settings at each point of that grid."""

import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from farm.config.settings import MOST_STAGES, Sampling, as_number, sampling_from
from farm.errors import InputError
from farm.results.sweep import TAKEN, label
from farm.store import studies

MOST_RUNS = 10_000
# A dimension called "method" would be a trap: xarray's `sel` has an argument of that name.
_RENAMED = {"trials": "k", "stages": "n", "method": "scheme"}
_LATER_KEYS = {"deadline", "times", "period", "learn", "prune"}
"""A study could sweep a model's parameter of one of these names before they were sampling keys, and still can."""
OF_NETWORK, OF_SCRIPT = "model.parameters", "model.variables"
_EXAMPLE = 'such as epsilon = [0.1, 0.05], method = ["ffs", "bg"], trials = [2, 4] or stages = [5, 10]'


class Axis(NamedTuple):
    table: str  # "model", "sampling" or one of the model's own two tables
    key: str
    values: list[Any]
    dimension: str = ""

    @property
    def path(self) -> str:
        return f"{self.table}.{self.key}"


class Point(NamedTuple):
    label: str
    model: dict[str, Any]
    sampling: dict[str, Any]
    coordinates: tuple[Any, ...]


def _as_plain_python(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _as_plain_python(item) for key, item in value.items()}
    return [_as_plain_python(item) for item in value] if isinstance(value, list | tuple | range) else value


def _dotted_items(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, values in table.items():
        if name in ("model", "sampling", "parameters", "variables", OF_NETWORK, OF_SCRIPT) and isinstance(
            values, Mapping
        ):
            yield from _dotted_items({f"{name}.{key}": item for key, item in values.items()})
        else:
            yield str(name), values


def _checked_axis(name: str, given: Any, parameters: Mapping[str, Any], takes: Callable[[str], bool]) -> Axis:
    """Make the axis for one key of [study]: decide which table the key belongs to, and check its values."""
    table, _, key = name.rpartition(".")
    if local := re.fullmatch(r"(?:model\.)?(parameters|variables)\.(.+)", name):
        table, key = f"model.{local[1]}", local[2]
    elif table not in ("", "model", "sampling") or not key.isidentifier():
        raise InputError(f"study.{name} is neither a key of [sampling] nor a parameter of the model.")
    if name == "seed":
        raise InputError("study.seed cannot be swept. For independent repeats, set `blocks` under [sampling].")
    of_sampling = key in (*Sampling.model_fields, "stages") and not (key in _LATER_KEYS and takes(key))
    if not table and of_sampling and key in parameters:
        raise InputError(f"study.{key} could mean two things. Write model.{key} or sampling.{key}.")
    if table in ("", "model") and parameters.keys() & {"parameters", "sbml"}:
        own = isinstance(named := parameters.get("parameters"), Mapping) and key in named
        if own and of_sampling and not table:
            raise InputError(f"study.{key} could mean two things. Write parameters.{key} or sampling.{key}.")
        if (table or not of_sampling) and key not in parameters and not takes(key):
            table = OF_NETWORK
    if isinstance(variables := parameters.get("variables"), Mapping) and table in ("", "model") and key in variables:
        if (of_sampling and not table) or key in parameters:
            raise InputError(f"study.{key} could mean two things. Write variables.{key}, or name its other table.")
        table = OF_SCRIPT
    elif table == OF_SCRIPT and not (isinstance(variables, Mapping) and key in variables):
        raise InputError(f"study.{name} is not among the model's `variables`. Give it a value there too.")
    values = _as_plain_python(given)
    if not isinstance(values, list) or not values:
        whole = " To vary one entry of a table, list whole tables." if isinstance(values, dict) else ""
        raise InputError(f"study.{name} must be a list of values, {_EXAMPLE}; it is {given!r}.{whole}")
    try:
        json.dumps(values, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"study.{name} must list finite numbers, text, or lists or tables of those.") from None
    return Axis(table or ("sampling" if of_sampling else "model"), key, values)


def axes_from(table: Any, parameters: Mapping[str, Any], takes: Callable[[str], bool]) -> list[Axis]:
    """Read the axes of a [study] table. [model] sets `parameters`, and `takes` says if the model takes another."""
    if not isinstance(table, Mapping) or not (
        axes := [_checked_axis(*item, parameters, takes) for item in _dotted_items(table)]
    ):
        raise InputError(f"A study needs a [study] table (in Python, over=) with lists of values, {_EXAMPLE}.")
    if (runs := math.prod(len(axis.values) for axis in axes)) > MOST_RUNS:
        raise InputError(f"This study has {runs:,} runs, and the limit is {MOST_RUNS:,}. Sweep fewer values.")
    named: dict[str, Axis] = {}
    taken = set(TAKEN)
    # Sampling keys choose first, so that k and n are the paper's even if the model has such parameters.
    for axis in sorted(axes, key=lambda axis: axis.table != "sampling"):
        if axis.path in named:
            raise InputError(f"study gives {axis.path} twice. Join its values in one list.")
        name = _RENAMED.get(axis.key, axis.key) if axis.table == "sampling" else axis.key
        while name.lower() in taken or studies.is_reserved(name):
            name = f"{axis.table.partition('.')[0]}_{name}"
        taken.add(name.lower())
        named[axis.path] = axis._replace(dimension=name)
    return [named[axis.path] for axis in axes]


def _with_even_stages(sampling: dict[str, Any], stages: Any) -> dict[str, Any]:
    if not (isinstance(stages, int) and 1 <= stages <= MOST_STAGES):
        raise InputError(f"study.stages must list whole numbers from 1 to {MOST_STAGES:,}.")
    ends = {key: sampling[key] for key in ("interfaces",) if key in sampling}
    if isinstance(ends.get("interfaces"), Mapping):
        return sampling | {"interfaces": dict(ends["interfaces"]) | {"count": stages + 1}}
    if not isinstance(levels := _as_plain_python(ends.get("interfaces")), list) or len(levels) < 2:
        raise InputError(
            "study.stages spaces the interfaces evenly, so sampling.interfaces must give the first and the last."
        )
    return sampling | {"interfaces": {"from": levels[0], "to": levels[-1], "count": stages + 1}}


def _canonical(value: Any, numeric: bool) -> Any:
    """Give one spelling to values that mean the same, such as 3 and 3.0."""
    if isinstance(value, list):
        return [_canonical(item, numeric) for item in value]
    if isinstance(value, dict):
        return {key: _canonical(item, numeric) for key, item in sorted(value.items())}
    if isinstance(value, str) and numeric:
        with suppress(ValueError):
            value = as_number(value)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def identities(axis: Axis) -> list[Any]:
    """The axis's values as they name runs and seed them."""
    values = [_canonical(value, axis.table == "sampling") for value in axis.values]
    if axis.path == "sampling.method":
        values = [sampling_from({"interfaces": [0, 1], "method": value}, "study").method for value in values]
    texts = [json.dumps(value) for value in values]
    if len(set(texts)) < len(texts):
        twice = next(text for text in texts if texts.count(text) > 1)
        raise InputError(f"study.{axis.key} has {twice} twice. For independent repeats, set `blocks` under [sampling].")
    return values


def coordinates(axis: Axis) -> list[Any]:
    """Label an axis's values: numbers, flags or words by themselves; lists, tables and mixtures by their JSON."""
    values = identities(axis)
    kinds = {float if type(value) is int else type(value) for value in values}
    if kinds == {float} and any(abs(value) >= 2**63 for value in values):
        return [float(value) for value in values]
    return values if kinds in ({float}, {bool}, {str}) else [json.dumps(value) for value in values]


def points(axes: list[Axis], model: Mapping[str, Any], sampling: Mapping[str, Any]) -> Iterator[Point]:
    """Yield the settings of every combination of values, with the last axis varying fastest."""
    columns = [zip(axis.values, identities(axis), coordinates(axis), strict=True) for axis in axes]
    for chosen in itertools.product(*columns):
        tables = {"model": dict(model), "sampling": dict(sampling)}
        for axis, (value, identity, _) in zip(axes, chosen, strict=True):
            if axis.table in (OF_NETWORK, OF_SCRIPT):
                others = tables["model"].get(inner := axis.table.removeprefix("model."), {})
                tables["model"][inner] = {**others, axis.key: value} if isinstance(others, Mapping) else others
            else:
                tables[axis.table][axis.key] = identity if axis.table == "sampling" else value
        if "stages" in tables["sampling"] and any(axis.path == "sampling.stages" for axis in axes):
            stages = tables["sampling"].pop("stages")
            tables["sampling"] = _with_even_stages(tables["sampling"], stages)
        place = label((axis.dimension, shown) for axis, (_, _, shown) in zip(axes, chosen, strict=True))
        yield Point(place, tables["model"], tables["sampling"], tuple(identity for _, identity, _ in chosen))
