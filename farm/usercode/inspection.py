"""Looking into a function: whether the user wrote it, what it reads and takes, and where it raised an error."""

import contextlib
import dis
import functools
import hashlib
import importlib.metadata
import inspect
import re
import sys
import sysconfig
import traceback
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

PACKAGE_FOLDER = str(Path(__file__).parents[1])

_LIBRARIES = (
    *{sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")},
    PACKAGE_FOLDER + "/",
)


@functools.cache
def _requirements() -> list[str]:
    """Name the packages that ffs-farm or its extras require."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return sorted({re.split(r"\W", line)[0] for line in importlib.metadata.requires("ffs-farm") or ()})
    return []


def _checkouts() -> tuple[str, ...]:
    """List the folders of the required packages that are loaded. They are libraries even if run from a checkout."""
    files = (getattr(sys.modules.get(name), "__file__", None) for name in _requirements())
    return tuple(file.removesuffix("__init__.py") for file in files if file and file.endswith("__init__.py"))


def is_users(thing: Any) -> bool:
    """Whether a function, class, module or file name is the user's own, and not from an installed library."""
    if isinstance(thing, FunctionType):
        thing = thing.__code__.co_filename
    elif isinstance(thing, type):
        module = sys.modules.get(thing.__module__)
        return module is None or is_users(module)
    elif isinstance(thing, ModuleType):
        if thing.__name__ == "__main__":
            return True
        thing = getattr(thing, "__file__", None) or "<frozen"
    if thing.startswith((*_LIBRARIES, "<frozen")) or "site-packages" in thing or "dist-packages" in thing:
        return False
    return not thing.startswith(_checkouts())


def is_users_callable(given: Any) -> bool:
    """Whether a model's argument is a function or callable object that is not one of ffs-farm's own."""
    return callable(given) and not (isinstance(given, FunctionType) and not is_users(given))


def names_in(code: CodeType) -> list[str]:
    """The globals and attributes that code names, in nested functions too."""
    nested = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in names_in(constant)]
    return sorted({*code.co_names, *nested})


def captured(function: Any) -> dict[str, Any]:
    """Collect the variables in a function's closure, by name. Any that was never assigned is left out."""
    values = {}
    if cells := getattr(function, "__closure__", None):
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            with contextlib.suppress(ValueError):
                values[name] = cell.cell_contents
    return values


def words_in(function: Any, seen: set[Any] | None = None) -> set[str]:
    """Collect the names and the instructions in a user's function, and in those of the user's that it calls."""
    function, seen = getattr(function, "py_func", getattr(function, "__func__", function)), seen or set()
    if not isinstance(function, FunctionType) or function in seen or not is_users(function):
        return set()
    seen.add(function)
    names = names_in(function.__code__)
    words = {*names, *(instruction.opname for instruction in dis.get_instructions(function))}
    read = [*map(function.__globals__.get, names), *captured(function).values()]
    return words.union(*(words_in(each, seen) for each in read if callable(each)))


def short_hash(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:16]


def bytecode(code: CodeType) -> str:
    """Hash a function's instructions, in a way that its line breaks, comments and file name do not affect."""

    def argument(instruction: dis.Instruction) -> str:
        value = instruction.argval
        if isinstance(value, CodeType):
            return bytecode(value)
        if instruction.opcode in dis.hasjrel:
            return str(sum(offset < value for offset in offsets))
        if instruction.opname == "KW_NAMES":
            return repr(code.co_consts[instruction.arg or 0])
        return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)

    # Padding comes and goes with line breaks, so it is dropped and jumps are counted in instructions.
    kept = [each for each in dis.get_instructions(code) if each.opname not in ("NOP", "EXTENDED_ARG")]
    offsets = [instruction.offset for instruction in kept]
    return short_hash(repr((code.co_varnames[: code.co_argcount], [(each.opname, argument(each)) for each in kept])))


def takes_time(function: Any, usual: int = 1) -> bool:
    """Whether a function needs one more argument than the usual ones. A parameter with a default is not the time."""
    try:
        parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except (TypeError, ValueError):
        return False
    required = sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
    return required == usual + 1


def first_parameter(function: Any) -> str:
    """Name the first parameter of a function for which `takes_time` is true."""
    return next(iter(inspect.signature(getattr(function, "py_func", function)).parameters))


def place_of(function: Any) -> str:
    """Write " (file, line n)" for where a function is defined, or "" if it has no code."""
    code: CodeType | None = getattr(getattr(function, "py_func", function), "__code__", None)
    return f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""


def as_cause(error: BaseException) -> BaseException | None:
    """Give what to raise a RunError from. contextlib would drop one that is raised from StopIteration."""
    return None if isinstance(error, StopIteration) else error


def raised_in(name: str, error: BaseException) -> str:
    """One sentence for an exception in a user's function, with the deepest line of theirs on the way to it."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if is_users(frame.filename)]
    place = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
    return f"{name} raised {type(error).__name__}: {error}{place}"
