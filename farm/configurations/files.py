"""States that the user gives as files."""

import csv
import glob
import os
from pathlib import Path
from typing import Any

import numpy as np

from farm.errors import InputError

_TABLES = ".csv", ".npy"
_PREFIX = "state_"


def is_table_file(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) and Path(given).suffix.lower() in _TABLES


def files_among(given: Any) -> list[str]:
    """List the files of a path, a pattern such as "points_*.gro", or a list of paths. Empty for anything else."""
    if isinstance(given, list | tuple):
        are_paths = all(isinstance(each, str | os.PathLike) for each in given)
        return list(map(os.fspath, given)) if are_paths and all(map(os.path.isfile, given)) else []
    if not isinstance(given, str | os.PathLike) or is_table_file(given):
        return []
    name = os.path.expanduser(given)
    if not (found := [name] if os.path.isfile(name) else sorted(glob.glob(name))):
        raise InputError(f"No file matches {name!r}. In a workflow, paths are relative to its file.")
    return found


def _number(text: str) -> float:
    return int(text) if text.strip().lstrip("+-").isdigit() else float(text)


def _is_numbers(row: list[str]) -> bool:
    try:
        return bool(list(map(float, row)))
    except ValueError:
        return False


def _rows_of_csv(path: Path, counting_alike: bool) -> list[Any]:
    """Read rows of numbers. Under headings such as state_X, which name species, each row is a dict."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = [row for row in csv.reader(file) if row]
    if not rows or _is_numbers(rows[0]):
        return [list(map(_number, row)) for row in rows]
    headings, *rows = rows
    columns = {name.removeprefix(_PREFIX): at for at, name in enumerate(headings) if name.startswith(_PREFIX)}
    if not columns:
        raise ValueError(f"it has headings, and none begins with {_PREFIX}. Write {_PREFIX}0, {_PREFIX}1, … or none")
    weights = [float(row[headings.index("weight")]) for row in rows] if "weight" in headings else []
    if counting_alike and weights and np.ptp(weights) > 1e-9 * max(weights):
        raise ValueError(
            "its rows have unequal weights, and starts count alike. Give `farm points` a smaller `count`, which draws "
            "them by weight. Or drop that column"
        )
    if all(name.isdigit() for name in columns):
        return [[_number(row[columns[name]]) for name in sorted(columns, key=int)] for row in rows]
    return [{name: _number(row[at]) for name, at in columns.items()} for row in rows]


def states_in_table(given: str | os.PathLike[str], counting_alike: bool = False) -> list[Any]:
    """Read a state from each row of a .csv or .npy file. If they are `counting_alike`, refuse unequal weights."""
    path = Path(given).expanduser()
    try:
        rows = (
            list(np.load(path, allow_pickle=False))
            if path.suffix.lower() == ".npy"
            else _rows_of_csv(path, counting_alike)
        )
    except (OSError, ValueError, IndexError, TypeError, EOFError) as error:
        raise InputError(f"Cannot read states from {path}: {getattr(error, 'strerror', None) or error}.") from None
    if not rows:
        raise InputError(f"{path} holds no state. Give a row for each.")
    return rows
