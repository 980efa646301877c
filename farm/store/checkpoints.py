"""A task's replay log in the store. It is one file in the format of a batch, replaced whole each time it is saved."""

import itertools
import math
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from farm.arrays import Array
from farm.errors import Damaged
from farm.models.engine import Pause
from farm.models.replay_log import Notes
from farm.store import batches
from farm.store.folder import Folder

FIRST_SAVE, LONGEST_WAIT = 5.0, 300.0  # seconds
_SAVING_SHARE = 0.02  # of the time, at most
_HELD_BYTES = 2**24


class Checkpoint(ExitStack):
    """The `LogStorage` that keeps a task's replay log in a file. A short task writes nothing."""

    def __init__(
        self, file: Path, folder: Folder, version: int, urgent: Callable[[], bool], saved: Callable[[int], None]
    ) -> None:
        """Keep the log in `file`. An earlier one is used only if it has the same `version`.

        `urgent` is asked often whether to save at once, and `saved` is told how many numbers were. Either may raise.
        """
        super().__init__()
        self._file, self._folder, self._version, self._urgent, self._saved = file, folder, version, urgent, saved
        self._count = 0
        self._held: list[tuple[Array, list[Array]]] = []
        self._size, self._began = 0, time.monotonic()
        self._due = self._began + FIRST_SAVE
        self._writer: batches.Writer | None = None
        self._exists, self.earlier_seconds = False, 0.0

    def earlier(self) -> Notes | None:
        """Read what an earlier attempt saved, or return None if nothing usable is there."""
        # A second attempt at this task may replace the file while it is being read.
        own = self._folder.temporary()
        with suppress(FileNotFoundError, Damaged):
            shutil.copyfile(self._file, own)
            self._exists = True
            self.callback(own.unlink, missing_ok=True)
            saved = batches.read(own)
            saved.verify(math.inf)
            if saved["version"] == self._version:
                count, self.earlier_seconds = saved.rows["number"], float(saved["seconds"])
                numbers = (part.tolist() for part in saved.columns["number"].stream(0, count))
                states = (saved.take("state", np.array([row]))[0] for row in range(saved.rows.get("state", 0)))
                pause = Pause(saved["paused_state"][0], saved["paused_words"])
                return Notes(count, itertools.chain.from_iterable(numbers), states, pause)
        return None

    def _write_held(self) -> batches.Writer:
        """Move the notes that are held in memory to the draft file, and return its writer."""
        self._writer = self._writer or self.enter_context(batches.Writer(self._file, self._folder.temporary()))
        for numbers, states in self._held:
            self._writer.append("number", number=numbers)
            for state in states:
                self._writer.append("state", state=state[None])
        self._held, self._size = [], 0
        return self._writer

    def keep(self, numbers: Array, states: list[Array]) -> bool:
        urgent, self._count = self._urgent(), self._count + len(numbers)
        self._held.append((numbers, states))
        self._size += numbers.nbytes + sum(state.nbytes for state in states)
        if self._size > _HELD_BYTES:
            self._write_held()
        return urgent or time.monotonic() >= self._due

    def save(self, pause: Pause) -> None:
        began = time.monotonic()
        with self._write_held().copy(self._folder.temporary()) as copy:
            copy.append("pause", paused_state=pause.state[None])
            numbers = {"version": self._version, "seconds": self.earlier_seconds + began - self._began}
            copy.commit({"paused_words": pause.words} | {k: np.array(n) for k, n in numbers.items()}, replace=True)
        now, self._exists = time.monotonic(), True
        # Early saves come often, so that a short wall time is enough. A cut loses at most a third of an attempt.
        wait = min(max((now - self._began) / 2, FIRST_SAVE, (now - began) / _SAVING_SHARE), LONGEST_WAIT)
        self._due = now + wait if FIRST_SAVE else now
        self._saved(self._count)

    def remove(self) -> None:
        if self._exists:
            self._file.unlink(missing_ok=True)
