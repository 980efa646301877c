"""From a `[model]` table to a model: a built-in by name, or `file.py:name`."""

import contextlib
import hashlib
import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from farm.config.settings import as_number, suggestion, truth
from farm.errors import FarmError, InputError, how_to_install
from farm.models.base import Model
from farm.usercode.inspection import raised_in

BUILT_IN = {
    "maier_stein": "models.builtin:maier_stein",
    "double_well": "models.builtin:double_well",
    "reactions": "models.builtin:reactions",
    "lammps": "engines.lammps.model:LAMMPS",
    "gromacs": "engines.gromacs.model:GROMACS",
    "program": "engines.program.model:Program",
}


def built_in(name: str) -> Any:
    return pkgutil.resolve_name(f"farm.{BUILT_IN[name]}")


def _missing_extra(error: BaseException) -> str:
    name = error.name if isinstance(error, ModuleNotFoundError) else None
    return f" {how_to_install(name)}" if name in ("openmm", "lammps") else ""


def _run_file(path: Path) -> ModuleType:
    """Import a file under a name of its own. Its folder joins the search path, as a script's does."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"model.use: cannot read {path}: {error.strerror}. The path is relative to the workflow file."
        ) from None
    name = f"farm_model_{hashlib.sha256(str(path).encode()).hexdigest()[:12]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    try:
        if source[:2] in (b"\xff\xfe", b"\xfe\xff"):
            source = source.decode("utf-16").encode()
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}.") from None
    except FarmError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{raised_in(f'Loading {path.name}', error)}.{_missing_extra(error)}") from None
    return module


def _named(use: Any, folder: Path) -> Any:
    if not isinstance(use, str):
        raise InputError(f'model.use must name a built-in ({", ".join(BUILT_IN)}) or be like "model.py:name".')
    file, colon, name = use.strip().rpartition(":")
    if not colon:
        if (plain := re.sub(r"[\s-]+", "_", name.lower())) in BUILT_IN:
            return built_in(plain)
        advice = f'Add the name of the model in it, as in "{name}:model".' if name.endswith(".py") else ""
        raise InputError(f"model.use: {name!r} is not a built-in model. {advice or suggestion(name, BUILT_IN)}")
    members = vars(_run_file((folder / Path(file.replace("\\", "/")).expanduser()).absolute()))
    if name not in members:
        known = (key for key, value in members.items() if isinstance(value, Model) or inspect.isfunction(value))
        raise InputError(f"model.use: {file} has nothing called {name!r}. {suggestion(name, known)}")
    return members[name]


def _argument(key: str, value: Any, parameter: inspect.Parameter | None) -> Any:
    """A quoted number or flag is a number or flag, unless the function says that it wants text."""
    default, hint = (parameter.default, parameter.annotation) if parameter else (None, None)
    if isinstance(default, str) or re.search(r"\bstr\b|Path", str(hint)):
        return value
    if isinstance(default, bool) or hint in (bool, "bool"):
        try:
            return truth(value)
        except ValueError as error:
            raise InputError(f"model.{key} {error}; it is {value!r}.") from None
    if hint in (int, float, "int", "float") and isinstance(value, list | bool):
        sweep = " To run each value, put the list under [study]." * isinstance(value, list)
        raise InputError(f"model.{key} must be one number; it is {value!r}.{sweep}")
    if not isinstance(value, str):
        return value
    try:
        return as_number(value)
    except ValueError as error:
        if type(default) in (int, float) or hint in (int, float, "int", "float") or "comma" in str(error):
            raise InputError(f"model.{key} {error}; it is {value!r}.") from None
        return {"true": True, "false": False}.get(value.strip().lower(), value)


def _call(factory: Callable[..., Any], use: str, given: dict[str, Any]) -> Any:
    parameters = inspect.signature(factory).parameters
    named = {
        key: each for key, each in parameters.items() if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    for key in given:
        if key not in named and not takes_any:
            raise InputError(f"model.{key} is not a parameter of {use}. {suggestion(key, named)}")
    for key, each in named.items():
        if each.default is each.empty and key not in given:
            raise InputError(f"model.{key} is missing: {use} has no default for it.")
    arguments = {key: _argument(key, value, named.get(key)) for key, value in given.items()}
    try:
        return factory(**arguments)
    except FarmError:
        raise
    except Exception as error:
        raise InputError(
            f"{raised_in(use, error)}. " + (_missing_extra(error).strip() or "Check it, and the keys under [model].")
        ) from None


def _implied(table: Mapping[str, Any]) -> str | None:
    return "reactions" if table.keys() & {"reactions", "sbml"} else None


def load_model(table: Mapping[str, Any], folder: Path) -> Model:
    """The model is built with `folder` as the working directory, so that paths are relative to the workflow file."""
    given, folder = dict(table), folder.absolute()
    use = given.pop("use", _implied(given))
    with contextlib.chdir(folder):
        found = _named(use, folder)
        if isinstance(found, Model):
            if given:
                raise InputError(
                    f"model.{next(iter(given))} cannot be set, since {use} is a finished model. Make it a function "
                    "that takes this key and returns the model."
                )
            return found
        model = _call(found, use, given) if callable(found) else found
    if not isinstance(model, Model):
        raise InputError(f"model.use: {use} gives a {type(model).__name__}, not a model such as farm.SDE(...).")
    return model


def takes(factory: Any, key: str) -> bool:
    """Whether a function that makes a model has this parameter."""
    if isinstance(factory, Model) or not callable(factory):
        return False
    return any(
        each.name == key or each.kind == each.VAR_KEYWORD for each in inspect.signature(factory).parameters.values()
    )


def table_takes(table: Mapping[str, Any], folder: Path, key: str) -> bool:
    with contextlib.chdir(folder := folder.absolute()):
        return (use := table.get("use", _implied(table))) is not None and takes(_named(use, folder), key)
