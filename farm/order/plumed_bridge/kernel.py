"""PLUMED's library, through its C interface, in a host process.

There it has a working directory for its files, and neither its crashes nor its C++ libraries meet the worker's.
"""

import ctypes
import ctypes.util
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.hosting.inputs import Inputs
from farm.hosting.server import HostedEngine
from farm.order.frame import Particles
from farm.order.plumed_bridge.reading import NOT_APPLIED, REMEMBERS, Action

_HANDLER = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int, ctypes.c_char_p, ctypes.c_void_p)


class _Handle(ctypes.Structure):
    _fields_ = (("pointer", ctypes.c_void_p),)


class _OnError(ctypes.Structure):
    _fields_ = (("pointer", ctypes.c_void_p), ("handler", _HANDLER))


class _Failed(Exception):
    """An error that PLUMED reported, in its own words."""


def find_library() -> str:
    """Find libplumed: beside $PLUMED_KERNEL, or else with the `plumed` on the PATH, this Python or the system."""
    if kernel := os.environ.get("PLUMED_KERNEL"):
        library = Path(kernel).with_name(Path(kernel).name.replace("Kernel", ""))
        if not library.is_file():
            raise InputError(f"PLUMED_KERNEL is {kernel}, but there is no {library}. Correct it, or unset it.")
        return str(library.absolute())
    program = shutil.which("plumed")
    for prefix in [*([Path(program).resolve().parents[1]] if program else []), Path(sys.prefix)]:
        for library in sorted([*prefix.glob("lib*/libplumed.so"), *prefix.glob("lib/libplumed.dylib")]):
            return str(library)
    if name := ctypes.util.find_library("plumed"):
        return name
    raise InputError(
        f"PLUMED was not found on {os.uname().nodename}: install it with micromamba install -c conda-forge plumed, or "
        "set PLUMED_KERNEL to your own libplumedKernel.so."
    )


def _cause(message: str) -> str:
    """Shorten PLUMED's error message to its cause, without the places in PLUMED's own source."""
    lines = [line.strip() for line in message.splitlines()]
    kept = [line for line in lines if line and not re.match(r"\(\S+:\d+\)|\+\+\+|ERROR$|The above", line)]
    return " ".join(kept)[-600:]


class _Instance:
    """One PLUMED object, which has read the input for one set of atoms."""

    def __init__(self, library: Any, actions: list[Action], names: tuple[str, ...], count: int, about: Particles):
        self._library, self._handle, self.count, self.about = library, library.plumed_create(), count, about
        self._said: list[str] = []
        self._on_error = _OnError(None, _HANDLER(lambda _, __, text, ___: self._said.append(text.decode("latin-1"))))
        unknown = np.full(count, np.nan)
        self._arrays = {
            "setMasses": unknown if about.masses is None else np.array(about.masses, float),
            "setCharges": unknown if about.charges is None else np.array(about.charges, float),
            "setPositions": np.zeros((count, 3)),
            "setBox": np.zeros((3, 3)),
            "setForces": np.zeros((count, 3)),
            "setVirial": np.zeros((3, 3)),
        }
        self._log = Path("farm-plumed.log")
        self._log.unlink(missing_ok=True)
        self._command("setLogFile", str(self._log))
        self._command("setMDEngine", "farm")
        self._command("setNatoms", np.array(count, np.intc))
        self._command("setTimestep", np.array(1.0))
        if about.nm is None:
            self._command("setNaturalUnits")
        else:
            self._command("setMDLengthUnits", np.array(about.nm))
        self._command("init")
        for action in actions:
            try:
                self._command("readInputLine", action.text)
            except _Failed as error:
                raise InputError(f"{action.place}: PLUMED says: {error}") from None
        self._values = [self._array_for_value(name) for name in names]

    def _command(self, key: str, value: Array | str | None = None) -> None:
        pointer = value.ctypes.data if isinstance(value, np.ndarray) else value and value.encode()
        self._library.plumed_cmd_nothrow(self._handle, key.encode(), pointer, self._on_error)
        if self._said:
            raise _Failed(_cause(self._said.pop()))

    def _array_for_value(self, name: str) -> Array:
        """Make the array into which PLUMED will write the value called `name` at each calculation."""
        rank, shape = np.zeros(1, ctypes.c_long), np.ones(8, ctypes.c_long)
        try:
            # This fails in good order on an unknown name, where the next command of PLUMED 2.9 would crash.
            self._command("readInputLine", f"PRINT ARG={name} FILE=/dev/null")
            self._command(f"getDataRank {name}", rank)
            self._command(f"getDataShape {name}", shape)
            values = np.full(shape[: rank[0]].prod(), np.nan)
            self._command(f"setMemoryForData {name}", values)
        except _Failed as error:
            raise InputError(
                f"the PLUMED file has no value called {name!r}. Give a label, or label.component. PLUMED says: {error}"
            ) from None
        return values

    def biases(self) -> list[str]:
        """Read from the log the labels of actions that add a bias. A calculation must have flushed it first."""
        return re.findall(r"added component to this action:\s+(\S+)\.bias\s", self._log.read_text("latin-1"))

    def suits(self, count: int, about: Particles) -> bool:
        """Whether this instance was made for these atoms. PLUMED reads the masses and charges only once."""
        pairs: Any = zip(about, self.about, strict=True)
        return count == self.count and all(np.array_equal(*pair) for pair in pairs)

    def __call__(self, positions: Array, box: Array | None) -> Array:
        self._arrays["setPositions"][:], self._arrays["setBox"][:] = positions, 0.0 if box is None else box
        self._command("setStep", np.array(0, np.intc))
        for key, array in self._arrays.items():
            self._command(key, array)
        self._command("calc")
        return np.concatenate(self._values)

    def close(self) -> None:
        self._library.plumed_finalize(self._handle)


class PlumedLibrary(HostedEngine):
    """Serves every PLUMED function of one worker thread. Each is known by a number."""

    def __init__(self, library: str) -> None:
        self._path, self._scratch = library, os.getcwd()
        self._inputs: dict[int, tuple[Path, list[Action], tuple[str, ...]]] = {}
        self._instances: dict[int, _Instance] = {}

    def load(self) -> None:
        os.environ["PLUMED_NUM_THREADS"] = "1"
        try:
            self._library = ctypes.CDLL(self._path, ctypes.RTLD_GLOBAL)
            self._library.plumed_create.restype = _Handle
            self._library.plumed_cmd_nothrow.argtypes = (_Handle, ctypes.c_char_p, ctypes.c_void_p, _OnError)
            self._library.plumed_finalize.argtypes = (_Handle,)
        except (OSError, AttributeError) as error:
            raise InputError(
                f"PLUMED cannot be loaded: {error}. Use version 2.9 or later, in the environment that it was built for"
            ) from None

    def add(self, number: int, actions: list[Action], names: tuple[str, ...], inputs: Inputs) -> None:
        self._inputs[number] = inputs.unpack(Path(tempfile.mkdtemp(dir=self._scratch))), actions, names

    def values(self, number: int, positions: Array, box: Array | None, about: Particles) -> Array:
        """Compute the values of the function with this `number` for one frame. Its first use checks its input."""
        try:
            if (instance := self._instances.get(number)) is None:
                self._check(number, positions, box, about)
            if instance is None or not instance.suits(len(positions), about):
                if instance:
                    instance.close()
                instance = self._instances[number] = self._new_instance(number, len(positions), about)
            return instance(positions, box)
        except _Failed as error:
            raise InputError(f"PLUMED says: {error}") from None

    def _new_instance(self, number: int, count: int, about: Particles) -> _Instance:
        folder, actions, names = self._inputs[number]
        os.chdir(folder)
        return _Instance(self._library, actions, names, count, about)

    def _check(self, number: int, positions: Array, box: Array | None, about: Particles) -> None:
        """Refuse unknown actions that bias or remember: a frame must give the same values after another as alone."""
        spacing = np.ptp(positions, axis=0).max() / len(positions) ** (1 / 3)
        other = positions + 0.2 * spacing * np.random.RandomState(0).standard_normal(positions.shape)
        results = []
        for frames in ([positions], [other, positions]):
            instance = self._new_instance(number, len(positions), about)
            try:
                results.append([instance(frame, box) for frame in frames][-1])
            except _Failed:
                # The made-up frame may be one for which a variable is not defined.
                if not results:
                    raise
            for label in instance.biases():
                raise InputError(f"the PLUMED action with the label {label} {NOT_APPLIED}")
            instance.close()
        if not np.allclose(results[0], results[-1], 1e-9, 1e-12, equal_nan=True):
            raise InputError(f"PLUMED's {', '.join(self._inputs[number][2])} {REMEMBERS}")
        if np.isnan(results[0]).any() and (about.masses is None or about.charges is None):
            lacking = "masses" if about.masses is None else "charges"
            raise InputError(f"PLUMED gives NaN. If a variable needs {lacking}, this model has none to give it")
