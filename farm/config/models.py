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

from farm.config.settings import as_number, as_word, suggestion, truth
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
_BY_KEYWORD = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


def built_in(name: str) -> Any:
    return pkgutil.resolve_name(f"farm.{BUILT_IN[name]}")


def _install_hint(error: BaseException) -> str:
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
        raise InputError(f"{raised_in(f'Loading {path.name}', error)}.{_install_hint(error)}") from None
    return module


def _look_up_use(use: Any, folder: Path) -> Any:
    """Find what `model.use` names: a built-in, or an object in a Python file."""
    if not isinstance(use, str):
        raise InputError(f'model.use must name a built-in ({", ".join(BUILT_IN)}) or be like "model.py:name".')
    file, colon, name = use.strip().rpartition(":")
    if not colon:
        if (plain := as_word(name)) in BUILT_IN:
            return built_in(plain)
        advice = f'Add the name of the model in it, as in "{name}:model".' if name.endswith(".py") else ""
        raise InputError(f"model.use: {name!r} is not a built-in model. {advice or suggestion(name, BUILT_IN)}")
    members = vars(_run_file((folder / Path(file.replace("\\", "/")).expanduser()).absolute()))
    if name not in members:
        known = (key for key, value in members.items() if isinstance(value, Model) or inspect.isfunction(value))
        raise InputError(f"model.use: {file} has nothing called {name!r}. {suggestion(name, known)}")
    return members[name]


def _convert_argument(key: str, value: Any, parameter: inspect.Parameter | None) -> Any:
    """Check a [model] value, and make a quoted number or flag a real one, unless the parameter wants text."""
    default, hint = (parameter.default, parameter.annotation) if parameter else (None, None)
    if isinstance(default, str) or re.search(r"\bstr\b|Path", str(hint)):
        return value
    if isinstance(default, bool) or hint in (bool, "bool"):
        try:
            return truth(value)
        except ValueError as error:
            raise InputError(f"model.{key} {error}; it is {value!r}.") from None
    if hint in (int, float, "int", "float") and isinstance(value, list | bool):
        sweep = " To run each value, put the list under [study]." if isinstance(value, list) else ""
        raise InputError(f"model.{key} must be one number; it is {value!r}.{sweep}")
    if not isinstance(value, str):
        return value
    try:
        return as_number(value)
    except ValueError as error:
        if type(default) in (int, float) or hint in (int, float, "int", "float") or "comma" in str(error):
            raise InputError(f"model.{key} {error}; it is {value!r}.") from None
        return {"true": True, "false": False}.get(value.strip().lower(), value)


def _call_factory(factory: Callable[..., Any], use: str, given: dict[str, Any]) -> Any:
    parameters = inspect.signature(factory).parameters
    named = {key: parameter for key, parameter in parameters.items() if parameter.kind in _BY_KEYWORD}
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
    for key in given:
        if key not in named and not takes_any:
            raise InputError(f"model.{key} is not a parameter of {use}. {suggestion(key, named)}")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in given:
            raise InputError(f"model.{key} is missing: {use} has no default for it.")
    arguments = {key: _convert_argument(key, value, named.get(key)) for key, value in given.items()}
    try:
        return factory(**arguments)
    except FarmError:
        raise
    except Exception as error:
        raise InputError(
            f"{raised_in(use, error)}. " + (_install_hint(error).strip() or "Check it, and the keys under [model].")
        ) from None


def _default_use(table: Mapping[str, Any]) -> str | None:
    return "reactions" if table.keys() & {"reactions", "sbml"} else None


def load_model(table: Mapping[str, Any], folder: Path) -> Model:
    """Build the model, with `folder` as the working directory, so that paths are relative to the workflow file."""
    given, folder = dict(table), folder.absolute()
    use = given.pop("use", _default_use(given))
    with contextlib.chdir(folder):
        used = _look_up_use(use, folder)
        if isinstance(used, Model):
            if given:
                raise InputError(
                    f"model.{next(iter(given))} cannot be set, since {use} is a finished model. Make it a function "
                    "that takes this key and returns the model."
                )
            return used
        model = _call_factory(used, use, given) if callable(used) else used
    if not isinstance(model, Model):
        raise InputError(f"model.use: {use} gives a {type(model).__name__}, not a model such as farm.SDE(...).")
    return model


def takes(factory: Any, key: str) -> bool:
    """Whether a function that makes a model has this parameter."""
    if isinstance(factory, Model) or not callable(factory):
        return False
    parameters = inspect.signature(factory).parameters
    return key in parameters or any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())


def factory_of(table: Mapping[str, Any], folder: Path) -> Any:
    """Find what a [model] table uses: a function or a finished model. None if it names nothing."""
    with contextlib.chdir(folder := folder.absolute()):
        return None if (use := table.get("use", _default_use(table))) is None else _look_up_use(use, folder)


def table_takes(table: Mapping[str, Any], folder: Path, key: str) -> bool:
    return takes(factory_of(table, folder), key)
