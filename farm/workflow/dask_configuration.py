"""The `jobqueue` sections of the user's own Dask configuration, with every value as it was typed."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.config
import yaml

from farm.errors import InputError
from farm.workflow import plain_yaml
from farm.workflow.text import read_text


def _files() -> Iterator[Path]:
    for place in map(Path, dask.config.paths):
        with suppress(OSError):
            if place.is_dir():
                yield from sorted(each for each in place.iterdir() if each.suffix.lower() in (".json", ".yaml", ".yml"))
            elif place.exists():
                yield place


def _as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _as_text(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_text(each) for each in value]
    return None if value is None else str(value)


def _document(path: Path) -> Any:
    with suppress(InputError):
        return plain_yaml.parse(read_text(path, "Dask configuration"), str(path))
    # Dask is less strict, as about a key that is given twice, and skips a file that it cannot read.
    with suppress(OSError, yaml.YAMLError):
        return _as_text(yaml.safe_load(path.read_bytes()))
    return None


def sections(system: str, but: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each with where it stands. As in Dask, later ones win."""
    found = [(str(path), _document(path)) for path in _files() if path.resolve() != but.resolve()]
    variables = {name: value for name, value in os.environ.items() if name.startswith("DASK_JOBQUEUE__")}
    for source, table in [*found, ("the DASK_JOBQUEUE variables", _as_text(dask.config.collect_env(variables)))]:
        for key in ("jobqueue", system):
            table = table.get(key) if isinstance(table, dict) else None
        if isinstance(table, dict):
            yield source, table
