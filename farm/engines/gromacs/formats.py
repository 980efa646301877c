"""The little that is needed of GROMACS's files. Trajectories (.trr) and energies (.edr) are big-endian XDR."""

import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import RunError

Read = Callable[[int], bytes]
"""Gives exactly so many bytes."""

_TRR = struct.Struct(">iii12s13i")
_TRR_START = (1993, 13, 12, b"GMX_trn_file")
_EDR_NAMES, _EDR_FRAME, _EDR_VERSION = -55555, -7777777, 5
_EDR = struct.Struct(">iidqiqd6i")
_BOX_SPEEDS = {f"Box-Vel-{'XYZ'[i]}{'XYZ'[j]}".encode(): (i, j) for i in range(3) for j in range(i + 1)}


class Snapshot(NamedTuple):
    """All that a run remembers. A leap-frog integrator's velocities are those of half a step earlier."""

    step: int
    box: Array
    box_speed: Array  # of a Parrinello-Rahman barostat
    positions: Array
    velocities: Array


def _unreadable(suffix: str) -> RunError:
    return RunError(f"This GROMACS writes {suffix} files that farm cannot read. Use a version from 2022 to 2026.")


def read_trr(read: Read) -> Snapshot:
    """Read a trajectory's next frame, as big-endian numbers. Its step is right only up to multiples of 2³²."""
    header = _TRR.unpack(read(_TRR.size))
    _, _, box, *others, positions, velocities, forces, atoms, step, _ = header[4:]
    if header[:4] != _TRR_START or any(others) or forces or not 9 * positions == 9 * velocities == 3 * atoms * box > 0:
        raise _unreadable(".trr")
    size = box // 9
    rows = np.frombuffer(read(2 * size + box + 2 * positions), f">f{size}")[2:].reshape(-1, 3)
    return Snapshot(step, rows[:3], np.zeros((3, 3)), rows[3 : 3 + atoms], rows[3 + atoms :])


def as_trr(snapshot: Snapshot, real: str) -> bytes:
    """Write a snapshot as a trajectory of one frame, at time 0. `real` is the dtype of the build's numbers."""
    arrays = snapshot.box, snapshot.positions, snapshot.velocities
    box, positions, velocities = (array.astype(real).tobytes() for array in arrays)
    sizes = 0, 0, len(box), 0, 0, 0, 0, len(positions), len(velocities), 0
    header = _TRR.pack(*_TRR_START, *sizes, len(snapshot.positions), 0, 0)
    return header + np.zeros(2, real).tobytes() + box + positions + velocities


class BoxSpeeds:
    """Reads the speeds of the box vectors from an energy file, a frame at each call."""

    def __init__(self, read: Read, real: str) -> None:
        self._read, self._real = read, np.dtype(real)
        magic, version, count = struct.unpack(">3i", read(12))
        if (magic, version) != (_EDR_NAMES, _EDR_VERSION):
            raise _unreadable(".edr")
        self._names = [self._read_string() for _ in range(2 * count)][::2]

    def _read_string(self) -> bytes:
        (length,) = struct.unpack(">i", self._read(4))
        return self._read(length + -length % 4)[:length]

    def __call__(self) -> Array:
        size = self._real.itemsize
        magic, _, _, _, summed, _, _, count, _, blocks, *_ = _EDR.unpack(self._read(size + _EDR.size)[size:])
        if magic != _EDR_FRAME or count != len(self._names) or blocks:
            raise _unreadable(".edr")
        columns, speeds = 3 if summed else 1, np.zeros((3, 3))
        values = np.frombuffer(self._read(count * columns * size), self._real)[::columns]
        for name, place in _BOX_SPEEDS.items():
            if name in self._names:
                speeds[place] = values[self._names.index(name)]
        return speeds


def as_edr(box_speed: Array, real: str) -> bytes:
    """Write an energy file of one frame, at time 0, with nothing but the speeds of the box."""
    count, values = len(_BOX_SPEEDS), np.array([box_speed[place] for place in _BOX_SPEEDS.values()], real)
    names = b"".join(struct.pack(">i12si8s", len(name), name, 5, b"nm/ps") for name in _BOX_SPEEDS)
    header = _EDR.pack(_EDR_FRAME, _EDR_VERSION, 0.0, 0, 0, 1, 0.0, count, 0, 0, 4 * values.nbytes, 0, 0)
    start = struct.pack(">3i", _EDR_NAMES, _EDR_VERSION, count)
    return start + names + np.array(-2e10, real).tobytes() + header + values.tobytes()


def read_g96(text: str) -> dict[str, Array]:
    """The positions, velocities and box of a final structure, which this format gives to nine decimals."""
    lines, arrays = text.splitlines(), {}
    for block, name in (("POSITION", "positions"), ("VELOCITY", "velocities")):
        first = lines.index(block) + 1
        rows = lines[first : lines.index("END", first)]
        arrays[name] = np.array([(row[-45:-30], row[-30:-15], row[-15:]) for row in rows], float)
    edges = np.array([*lines[lines.index("BOX") + 1].split(), *[0] * 6], float)
    return arrays | {"box": edges[[0, 3, 4, 5, 1, 6, 7, 8, 2]].reshape(3, 3)}
