"""The frames of a running `mdrun`, read from its files as they grow.

Which frames count is decided by their contents alone: nothing depends on when they come, or on what `mdrun` does after
the last one that is read. Timing only decides how much work is thrown away.
"""

import contextlib
import mmap
import os
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from farm.engines.gromacs.command import ADVICE, Gmx, complaints_in
from farm.engines.gromacs.formats import BoxSpeeds, Read, Snapshot, read_trr
from farm.errors import RunError
from farm.hosting.inputs import ending

_SHORTEST_NAP, _LONGEST_NAP = 0.001, 0.02
_FRAMES_AHEAD = 4
_BYTES_KEPT = 2**22
_SLOWDOWN, _SECONDS_FOR_ANY_FRAME = 100, 600
_STEPS_TO_COMPLAIN = 200
BLOWN_UP = f"The system blew up: an atom crosses a tenth of the box in one time step. {ADVICE}"


def frames(trajectory: Read, energies: Read | None, real: str) -> Iterator[Snapshot]:
    """Yield the frames of a trajectory. The energy file is needed only for the speed of the box."""
    speeds = BoxSpeeds(energies, real) if energies else None
    while True:
        step, box, speed, positions, velocities = read_trr(trajectory)
        yield Snapshot(step, box.astype(float), speeds() if speeds else speed, positions.astype(float), velocities)


def is_sound(frame: Snapshot, dt: float, axes: int) -> bool:
    """Whether a frame is finite and no atom is absurdly fast. In a periodic box, a blow-up may stay finite."""
    finite = np.isfinite(frame.positions.sum() + frame.box.sum())
    return bool(finite and dt * abs(frame.velocities).max() < 0.1 * frame.box.diagonal()[:axes].min())


class _GrowingFile:
    """A file that is read while mdrun writes it. mdrun opens only regular files, so a pipe will not do."""

    def __init__(self, path: Path) -> None:
        self._path, self._file, self._read, self._freed = path, -1, 0, 0

    def has_unread(self, count: int) -> bool:
        if self._file < 0 and self._path.exists():
            self._file = os.open(self._path, os.O_RDWR)
        return self.unread >= count

    @property
    def unread(self) -> int:
        return os.fstat(self._file).st_size - self._read if self._file >= 0 else 0

    def read(self, count: int) -> bytes:
        data = os.pread(self._file, count, self._read)
        self._read += count
        if length := (self._read - self._freed) // _BYTES_KEPT * _BYTES_KEPT:
            # A hole in place of what has been read, if the file system can: a long run would fill the disk.
            with contextlib.suppress(AttributeError, OSError), mmap.mmap(self._file, length, offset=self._freed) as old:
                old.madvise(mmap.MADV_REMOVE)
            self._freed += length
        return data

    def close(self) -> None:
        if self._file >= 0:
            os.close(self._file)


class Stream:
    """Reads the frames of each trial's mdrun in turn. A thread pauses mdrun whenever it is ahead of the reader."""

    def __init__(self, gmx: Gmx, every: int, dt: float, axes: int, has_box_speed: bool) -> None:
        self._gmx, self._every, self._dt, self._axes = gmx, every, dt, axes
        self._suffixes = [".trr", ".edr"] if has_box_speed else [".trr"]
        self._files: list[_GrowingFile] = []
        self._waited = self._longest = 0.0  # the most seconds for any read; and the same, once a frame has come
        self._running, self._changing = threading.Event(), threading.RLock()
        threading.Thread(target=self._pause_when_ahead, daemon=True).start()

    def start(self, tpr: bytes, first: Snapshot) -> Snapshot:
        """Start an mdrun whose input holds `first`, and return the frame that it writes before its first step."""
        self.stop()
        self._files = [_GrowingFile(self._gmx.output(suffix)) for suffix in self._suffixes]
        trajectory, *energies = (partial(self._read, file) for file in self._files)
        self._frames, self._step = frames(trajectory, next(iter(energies), None), self._gmx.real), first.step
        self._most_unread = _FRAMES_AHEAD * (2 * first.positions.size + 32) * np.dtype(self._gmx.real).itemsize
        self._process, self._began = self._gmx.mdrun(tpr, "-cpt", -1), time.monotonic()
        self._running.set()
        frame = next(self._frames)
        self._began = time.monotonic()
        return frame

    def _pause_when_ahead(self) -> None:
        while self._running.wait():
            time.sleep(_LONGEST_NAP / 2)
            with self._changing:
                if self._running.is_set() and self._files[0].unread > self._most_unread:
                    self._running.clear()
                    self._gmx.child.pause(True)

    def _read(self, file: _GrowingFile, count: int) -> bytes:
        """Wait until mdrun has written `count` more bytes, and read them. Raise if it has ended or hangs."""
        # Naps are added up, and not read from a clock, so that a suspended job does not seem to have hung.
        waited, status = 0.0, None
        while not file.has_unread(count):
            if status is not None:
                raise self._failure(f"gmx mdrun {ending(status)}. {ADVICE}")
            if self._longest and waited > max(_SECONDS_FOR_ANY_FRAME, _SLOWDOWN * self._longest):
                raise self._failure(f"gmx mdrun hangs: it has written no frame for {waited:.0f} s. {ADVICE}")
            with self._changing:
                if not self._running.is_set():
                    self._gmx.child.pause(False)
                    self._running.set()
            # A nap is a small share of the run so far, and so is the work that it may waste.
            time.sleep(nap := min(max(_SHORTEST_NAP, (time.monotonic() - self._began) / 20), _LONGEST_NAP))
            waited, status = waited + nap, self._process.poll()
        self._waited = max(self._waited, waited)
        return file.read(count)

    def _failure(self, text: str) -> RunError:
        self.stop()
        return RunError(text + complaints_in(self._gmx.log))

    def next(self) -> Snapshot:
        """Read the next frame, and check that it is at the right step and has not blown up."""
        frame, self._step, self._longest = next(self._frames), self._step + self._every, self._waited
        if (frame.step - self._step) % 2**32:
            raise self._failure(f"gmx mdrun wrote a frame at step {frame.step}, and not at {self._step}.")
        if is_sound(frame, self._dt, self._axes):
            return frame._replace(step=self._step)
        # Its λ might pass for B. GROMACS notices a little later, and says more.
        for _ in range(-(-_STEPS_TO_COMPLAIN // self._every)):
            next(self._frames)
        raise self._failure(BLOWN_UP)

    def stop(self) -> None:
        with self._changing:
            self._running.clear()
            self._gmx.child.stop()
            while self._files:
                self._files.pop().close()
