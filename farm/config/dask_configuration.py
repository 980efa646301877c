"""Dask's configuration: what the user's own adds to a cluster file, and the settings that the file hands to Dask."""

import ast
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.config
import yaml

from farm.config import plain_yaml
from farm.config.cluster_keys import Kinds, checked_table, spelled
from farm.config.files import read_text
from farm.errors import InputError


def _configuration_files() -> Iterator[Path]:
    for place in map(Path, dask.config.paths):
        with suppress(OSError):
            if place.is_dir():
                yield from sorted(file for file in place.iterdir() if file.suffix.lower() in (".json", ".yaml", ".yml"))
            elif place.exists():
                yield place


def _values_as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _values_as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_values_as_text(item) for item in value]
    return None if value is None else str(value)


def _read_leniently(path: Path) -> Any:
    with suppress(InputError):
        return plain_yaml.parse(read_text(path, "Dask configuration"), str(path))
    # Dask is less strict, as about a key that is given twice, and skips a file that it cannot read.
    with suppress(OSError, yaml.YAMLError):
        return _values_as_text(yaml.safe_load(path.read_bytes()))
    return None


def _system_sections(system: str, but: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the source and keys, as typed, of each section on this batch system. As in Dask, later ones win."""
    documents = [
        (str(path), _read_leniently(path)) for path in _configuration_files() if path.resolve() != but.resolve()
    ]
    variables = {name: value for name, value in os.environ.items() if name.startswith("DASK_JOBQUEUE__")}
    for source, table in [
        *documents,
        ("the DASK_JOBQUEUE variables", _values_as_text(dask.config.collect_env(variables))),
    ]:
        for key in ("jobqueue", system):
            table = table.get(key) if isinstance(table, dict) else None
        if isinstance(table, dict):
            yield source, table


def added_to(system: str, section: Any, known: Kinds, path: Path) -> tuple[dict[str, Any], list[str]]:
    """What the user's Dask configuration adds to a section, as it would in dask-jobqueue, and notes that say so."""
    own = {spelled(key) for key in section}
    # That key divides up the cores that it was written beside.
    own |= {"processes"} if "cores" in own else set()
    taken, sources = dict[str, Any](), dict[str, str]()
    for source, keys in _system_sections(system, but=path):
        wanted = {key: value for key, value in keys.items() if spelled(key) in known.keys() - own}
        try:
            added = {key: value for key, value in checked_table(wanted, known, f"jobqueue.{system}").items() if value}
        except InputError as error:
            raise InputError(f"in your Dask configuration, {source}: {error}") from None
        taken |= added
        sources |= dict.fromkeys(added, source)
    by_source = {source: [key for key in sources if sources[key] == source] for source in sources.values()}
    return taken, [
        f"Taken from {source}, since {path.name} leaves them out: {', '.join(keys)}."
        for source, keys in by_source.items()
    ]


def dotted(table: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Flatten nested tables into pairs of a dotted name and a value."""
    if isinstance(table, dict):
        for key, value in table.items():
            yield from dotted(value, f"{name}.{key}")
    elif table is not None:
        yield name, _parse_value(table)


def _parse_value(text: Any) -> Any:
    """Turn text into a number, list, flag or None, as Dask does with an environment variable."""
    if not isinstance(text, str):
        return text
    with suppress(SyntaxError, ValueError):
        return ast.literal_eval(text)
    return {"true": True, "false": False, "none": None, "null": None}.get(text.lower(), text)
