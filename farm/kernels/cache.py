"""Keeps the machine code of users' kernels on disk, so that a second run and other workers compile nothing.

A file is named by all that went into it, appears by one rename, and has a checksum. So any number of processes may
share the folder. Whatever goes wrong with it, the kernel is just compiled again.
"""

import hashlib
import json
import os
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import llvmlite.binding as llvm
import numba

from farm.kernels import streams
from farm.kernels.cache_key import key_of, processor

Made = TypeVar("Made")
_in_memory: dict[str | None, Any] = {}
_compiling = threading.RLock()

_MOST_FILES = 1000
_TIED_TO_PROCESS = ("numba.dynamic.globals", "PySys_")
"""In the code: the address of a large array or of a C function, or a call to print."""


class MachineCode(NamedTuple):
    address: int
    owner: Any  # of the memory at that address


def _cache_folder() -> Path | None:
    """Find or make the cache's folder. Return None if it is off, or not this user's alone, since its files are run."""
    if (given := os.environ.get("FARM_CACHE")) is not None and given.strip().lower() in ("", "off"):
        return None
    with suppress(OSError, RuntimeError):
        folder = Path(given or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "ffs-farm")).expanduser()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if (status := folder.stat()).st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return None


def _target_machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=3, reloc="pic", codemodel="large", jit=True)


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def _symbols_resolve(symbols: list[str]) -> bool:
    """Whether this process has all the symbols that some code needs. LLVM ends the process if one is missing."""
    streams.children(0, 0)  # numba makes its own known when it first runs something
    return all(map(llvm.address_of_symbol, symbols))


def _load(file: Path) -> MachineCode | None:
    """Load the machine code in a cached file. Return None if it is damaged, or needs a symbol that is missing."""
    data = file.read_bytes()
    if data[:32] != _checksum(file.stem, data[32:]):
        return None
    head, _, code = data[32:].partition(b"\n")
    name, needed = json.loads(head)
    if not _symbols_resolve(needed):
        return None
    # An engine of its own, since numba's may know other functions by the same names.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return MachineCode(engine.get_function_address(name), engine)


def _save(file: Path, compiled: Any) -> None:
    """Write a kernel's machine code to a file, unless it is tied to this process, and drop the oldest of too many."""
    if any(sign in (text := compiled.inspect_llvm()) for sign in _TIED_TO_PROCESS):
        return
    module = llvm.parse_assembly(text)
    declared = (symbol.name for symbol in (*module.functions, *module.global_variables) if symbol.is_declaration)
    needed = [name for name in declared if not name.startswith("llvm.")]
    if not _symbols_resolve(needed):
        return
    data = json.dumps([compiled.native_name, needed]).encode() + b"\n" + _target_machine().emit_object(module)
    draft = file.with_suffix(f".{secrets.token_hex(8)}.kernel")
    draft.write_bytes(_checksum(file.stem, data) + data)
    draft.replace(file)
    if len(files := list(file.parent.glob("*.kernel"))) > _MOST_FILES:
        for old in sorted(files, key=os.path.getmtime)[: _MOST_FILES // 4]:
            old.unlink(missing_ok=True)


def _loaded_or_compiled(function: FunctionType, key: str | None) -> MachineCode:
    folder = _cache_folder()
    file = folder / f"{key}.kernel" if folder and key else None
    with suppress(OSError, RuntimeError):
        if file and (cached := _load(file)) and cached.address:
            return cached
    signature = numba.types.int32(numba.types.CPointer(numba.types.float64))
    compiled = numba.cfunc(signature, error_model="numpy")(function)
    with suppress(OSError, RuntimeError):
        if file:
            _save(file, compiled)
    return MachineCode(compiled.address, compiled)


def once_per_key(function: Any, make: Callable[[str | None], Made]) -> Made:
    """Call `make(key)`, unless this process has done so for a function that is the same in all that it reads."""
    with _compiling:
        if (key := key_of(function)) not in _in_memory:
            if key is None:
                return make(None)
            _in_memory[key] = make(key)
        return cast(Made, _in_memory[key])


def kernel_of(function: FunctionType) -> MachineCode:
    """Load or compile a function as the C function `int f(double *)`. numba's errors are passed on."""
    return once_per_key(function, partial(_loaded_or_compiled, function))
