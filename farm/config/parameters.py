"""Interfaces that are formulas of the model's parameters, so that they follow a sweep."""

import contextlib
import numbers
from collections.abc import Mapping
from typing import Any

from farm.config.settings import Sampling, as_number, sampling_from
from farm.errors import InputError
from farm.expressions import formulas
from farm.expressions.trees import parameter


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def in_table(table: Mapping[str, Any]) -> dict[str, float]:
    """Collect the numbers of a [model] table, with those among its `parameters` and `variables`."""
    inner = (table[key] for key in ("parameters", "variables") if isinstance(table.get(key), Mapping))
    return {name: value for each in (table, *inner) for name, value in each.items() if is_number(value)}


def sampling_with(keys: Mapping[str, Any], values: Mapping[str, float], table: str = "") -> Sampling:
    """Check the sampling settings, with the interfaces and `basin` worked out for these `values` of the parameters."""
    names, in_edges = {name: parameter(name, value) for name, value in values.items()}, set[str]()

    def level(given: Any, key: str, is_edge: bool) -> Any:
        if not (isinstance(given, str) and names) or "," in given.partition("(")[0]:
            return given
        with contextlib.suppress(ValueError):
            return as_number(given)
        role = f"{table}.{key}".lstrip(".")
        if (value := formulas.parsed(role, given, names).value) is None:
            raise InputError(f"{role} may use only the model's parameters, and not the time.")
        in_edges.update(formulas.names_in(given, names) & names.keys() if is_edge else ())
        return float(f"{value:.14g}")  # so that 0.3 * 10 is reached by a count of 3

    settings, given = dict(keys), keys.get("interfaces")
    # The edge of A matters only for the chance of B before A.
    has_a = bool(settings.get("from_start"))
    if isinstance(given, Mapping):
        edges = {"to": True, "from": has_a}
        settings["interfaces"] = {
            key: level(each, f"interfaces.{key}", edges.get(key, False)) for key, each in given.items()
        }
    elif isinstance(given, list | tuple):
        ends = {len(given) - 1} | ({0} if has_a else set())
        settings["interfaces"] = [level(each, f"interfaces[{i}]", i in ends) for i, each in enumerate(given)]
    if "basin" in settings:
        settings["basin"] = level(settings["basin"], "basin", has_a)
    sampling = sampling_from(settings, table)
    sampling._in_edges = sorted(in_edges)
    return sampling
