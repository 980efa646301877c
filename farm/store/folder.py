"""All-or-nothing changes to a store: each is prepared in a scratch folder, and then renamed into place."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from farm.errors import Damaged, RunError
from farm.store import nodes


@contextmanager
def disk_errors(root: Path) -> Iterator[None]:
    """Turn an OSError into a RunError that names the cause and the remedy."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "The disk or your quota is full" if full else "The disk failed"
        remedy = "Free some space or move the folder" if full else "Put that right"
        raise RunError(
            f"{cause} under {root}: {error}. {remedy}, and run the same command again; finished work is kept."
        ) from None


class Folder(NamedTuple):
    """A group of the store, which need not exist yet."""

    path: Path
    scratch: Path  # on the same file system, and hidden from Zarr

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.path / name, self.scratch)

    def temporary(self) -> Path:
        return self.scratch / secrets.token_hex(8)

    def attributes(self) -> dict[str, Any] | None:
        """Read the group's attributes, or return None if they are missing or unreadable."""
        try:
            return nodes.read_attributes(self.path)
        except Damaged:
            return None

    def write_text(self, text: str, durable: bool = False) -> None:
        """Replace the group's zarr.json in one step. If `durable`, the text reaches the disk first."""
        draft = self.temporary()
        with draft.open("w") as file:
            file.write(text)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        self.path.mkdir(exist_ok=True)
        draft.replace(self.path / nodes.METADATA)

    def write(self, attributes: dict[str, Any]) -> None:
        self.write_text(nodes.group_text(attributes))

    def ensure(self) -> "Folder":
        if self.attributes() is None:
            self.write({})
        return self

    def children(self) -> list[str]:
        if not self.path.is_dir():
            return []
        return sorted(entry.name for entry in os.scandir(self.path) if entry.is_dir())

    def remove(self) -> None:
        doomed = self.temporary()
        try:
            self.path.rename(doomed)
        except FileNotFoundError:
            return
        shutil.rmtree(doomed, ignore_errors=True)
