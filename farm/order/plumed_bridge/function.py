"""What `farm.order.plumed` returns."""

import os
import re
import threading
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError, RunError
from farm.hosting.process import Host
from farm.order.frame import Frame
from farm.order.plumed_bridge import reading
from farm.order.plumed_bridge.kernel import find_library
from farm.usercode.fingerprint import Ready

_OWN = threading.local()


class _Connection:
    """A thread's PLUMED process, and the functions that it has been sent."""

    def __init__(self) -> None:
        library = find_library()
        start = partial(Host, "PLUMED", "farm.order.plumed_bridge.kernel:PlumedLibrary", {"library": library})
        self.host = start()
        try:
            self.host.call("load")
        except RunError:
            # NumPy comes first, with the system's C++ library, which may be too old for a PLUMED from conda-forge.
            if not (own := Path(library).with_name("libstdc++.so.6")).is_file():
                raise
            self.host = start(env={"LD_PRELOAD": f"{own} {os.environ.get('LD_PRELOAD', '')}"})
            self.host.call("load")
        self.owner = os.getpid()
        self.numbers: dict[Any, int] = {}

    @classmethod
    def of_this_thread(cls) -> "_Connection":
        connection: _Connection | None = getattr(_OWN, "connection", None)
        if connection is None or not connection.host.close.alive or connection.owner != os.getpid():
            connection = _OWN.connection = cls()
        return connection


class Plumed(Ready):
    # The fingerprint leaves out slots: here, line numbers and what the hashes stand for.
    __slots__ = ("_actions", "_inputs", "_key")

    def __init__(self, file: str | os.PathLike[str], name: str | Sequence[str]) -> None:
        names = [name] if isinstance(name, str) else name
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"file must be the path of a PLUMED input, not {file!r:.60}.")
        if not (isinstance(names, list | tuple) and names and all(map(_is_label, names))):
            raise InputError(f'name must be a label of the PLUMED file, such as "d" or "d.x", or a list, not {name!r}.')
        if len(set(names)) < len(names):
            raise InputError("name has a label twice. Give each once.")
        self._actions, self._inputs = reading.read(Path(file).expanduser())
        self.names, self.files = tuple(names), self._inputs.hashes | self._inputs.namesakes
        self.input = "\n".join(action.text for action in self._actions)
        self._key = self.names, self.input, tuple(self.files.items())
        find_library()

    def __call__(self, frame: Frame) -> float | Array:
        box = frame.box
        if not frame._particles.numbered:
            raise InputError(
                "the atoms' IDs have gaps, and PLUMED counts atoms from 1 without any, so it would measure others than "
                "you named. Number them anew with `reset_atoms id`, and use the new IDs"
            )
        if not (np.isfinite(frame.positions).all() and (box is None or np.isfinite(box).all())):
            return np.nan if len(self.names) == 1 else np.full(len(self.names), np.nan)
        if box is None or not all(frame.periodic):
            for action in self._actions:
                if action.name in ("VOLUME", "CELL") or "SCALED_COMPONENTS" in action.text.upper().split():
                    raise InputError(f"{action.place}: this {action.name} needs a box that is periodic all round")
        try:
            connection = _Connection.of_this_thread()
            call, numbers = connection.host.call, connection.numbers
            if self._key not in numbers:
                call("add", numbers.setdefault(self._key, len(numbers)), self._actions, self.names, self._inputs)
            about = frame._particles._replace(names=None)
            values: Array = call("values", numbers[self._key], frame.positions, frame._closed_box(), about)
        except RunError as error:
            raise RunError(str(error).rstrip(".")) from None
        return float(values[0]) if len(values) == 1 else values


def _is_label(name: Any) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"[^\s,*(){}#]+", name))
