"""Gets a model to the workers, without its file being installed there, and builds it once in each process."""

import ctypes
import functools
import hashlib
import importlib.metadata
import pickle
import platform
import socket
import threading
import zlib
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from farm.errors import FarmError, InputError, RunError
from farm.kernels import streams
from farm.models.base import Model
from farm.usercode.pickling import by_value
from farm.version import build

_LARGEST_KEPT = 2**25


def keep_freed_memory() -> None:
    """Free one large block in the user's own process: glibc raises its limits to that, unless they were set."""
    np.empty(_LARGEST_KEPT - 2**16, np.uint8)


def insist_on_keeping_freed_memory() -> None:
    """Set glibc's limits outright. This is for Dask's workers, in which Dask has set them low."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, libc = -1, -3, ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 2 * _LARGEST_KEPT)
        libc.mallopt(mmap_threshold, _LARGEST_KEPT)


_MUST_MATCH = ("ffs-farm", "streams", "numba", "numpy")
_loaded: OrderedDict[str, Model] = OrderedDict()
_loading = threading.Lock()
_MOST_IN_A_TASK = 2**15
"""Bytes. A larger model, as one with a large start state is, goes through a file that each worker reads once."""
_model_folder: ContextVar[Path | None] = ContextVar("model_folder", default=None)


@contextmanager
def through(folder: Path) -> Iterator[None]:
    """Make large models that are pickled in this context go into `folder`, and travel as a path."""
    before = _model_folder.set(folder)
    try:
        yield
    finally:
        _model_folder.reset(before)


@functools.cache
def versions() -> dict[str, str]:
    by_package = {"ffs-farm": build(), "python": platform.python_version(), "streams": str(streams.VERSION)}
    for name in ("dask", "numba", "numpy", "scipy", "xarray", "zarr"):
        try:
            by_package[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            by_package[name] = "not installed"
    return by_package


def _compressed_pickle(model: Model) -> bytes:
    try:
        return zlib.compress(by_value(model), 1)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to other processes: {error}. Its functions must not use open files, locks or "
            "the like from outside them. It can still run on threads."
        ) from None


class Shipped:
    """A model inside a task. It travels as bytes and is unpacked in the task, so that failures reach the user."""

    def __init__(self, model: Model, travels: bool) -> None:
        self._model: Model | None = model
        self._bytes = _compressed_pickle(model) if travels else b""
        self._file: Path | None = None
        self._name, self._versions = hashlib.sha256(self._bytes).hexdigest(), versions()

    def like(self, model: Model) -> "Shipped":
        """Wrap another model for the same workers."""
        return Shipped(model, bool(self._bytes))

    def with_local(self, model: Model) -> "Shipped":
        """Keep what travels, and use an equal copy of the model in this process."""
        copied = Shipped.__new__(Shipped)
        vars(copied).update(vars(self), _model=model)
        return copied

    def __getstate__(self) -> dict[str, Any]:
        folder = _model_folder.get()
        if folder is None or len(self._bytes) <= _MOST_IN_A_TASK:
            return vars(self) | {"_model": None}
        file = folder / self._name
        if not file.exists():
            try:
                folder.mkdir(exist_ok=True)
                file.with_suffix(".draft").write_bytes(self._bytes)
                file.with_suffix(".draft").replace(file)
            except OSError:  # a full disk is reported by the work itself; Dask would call it a failure to pickle
                return vars(self) | {"_model": None}
        return vars(self) | {"_model": None, "_bytes": b"", "_file": file}

    def _read_checked_file(self, file: Path, host: str) -> bytes:
        with suppress(OSError):
            if hashlib.sha256(data := file.read_bytes()).hexdigest() == self._name:
                return data
            raise RunError(f"The copy of the model in {file} is damaged. Run again; finished work is kept.")
        raise RunError(
            f"The worker on {host} cannot read the model from {file}. Give --out (in Python, out=) a folder on a file "
            "system that the workers share, under the same path."
        )

    def get(self) -> Model:
        if self._model is not None:
            return self._model
        with _loading:
            if self._name not in _loaded:
                _loaded[self._name] = self._unpack()
                if len(_loaded) > 32:
                    _loaded.popitem(last=False)
            return _loaded[self._name]

    def _unpack(self) -> Model:
        """Unpickle and prepare the model on a worker, once its versions are known to match the driver's."""
        here, host = versions(), socket.gethostname()
        same_python = here["python"].split(".")[:2] == self._versions["python"].split(".")[:2]
        for name in _MUST_MATCH if same_python else ("python", *_MUST_MATCH):
            if here[name] != self._versions[name]:
                raise RunError(
                    f"The worker on {host} has {name} {here[name]}, and the driver {self._versions[name]}. "
                    "Start the workers from the driver's environment."
                )
        insist_on_keeping_freed_memory()
        data = self._read_checked_file(self._file, host) if self._file else self._bytes
        try:
            model: Model = pickle.loads(zlib.decompress(data))
            model.prepare()
        except FarmError as error:
            raise RunError(f"The worker on {host} cannot prepare the model: {error}") from None
        except Exception as error:
            raise RunError(
                f"The worker on {host} cannot load the model: {type(error).__name__}: {error}. "
                "Whatever the model imports must be installed there too."
            ) from None
        return model
