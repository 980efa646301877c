"""The files that an engine reads, carried inside the model; and the end of what it writes, for messages."""

import hashlib
import os
import signal
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

from farm.encoding import decoded
from farm.errors import InputError

_LARGEST = 2**28


def read_input(path: Path, role: str) -> bytes:
    try:
        if path.stat().st_size > _LARGEST:
            raise InputError(
                f"{role}: {path} is too large to send to every worker. Name it by an absolute path that they share."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{role}: cannot read {path.absolute()}: {error.strerror}. In a workflow, paths are relative to its file."
        ) from None


def read_text(path: Path, role: str) -> str:
    return decoded(read_input(path, role))


def hash_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Inputs:
    """Files by their relative names. Those with absolute names stay where they are, and only their hash is kept."""

    def __init__(self) -> None:
        self._files: dict[str, tuple[bytes, bool]] = {}
        self.hashes: dict[str, str] = {}
        self.namesakes: dict[str, str] = {}
        """The hashes whose place another file has taken, since an absolute path counts only by its last part."""
        self._paths: dict[str, str] = {}

    def _record(self, name: str, path: str, digest: str) -> None:
        """Note a file's hash under `name`. That of another file with the same name moves to `namesakes`."""
        if self._paths.get(name, path) != path:
            self.namesakes[f"{name} ({len(self.namesakes) + 1})"] = self.hashes[name]
        self._paths[name], self.hashes[name] = path, digest

    def describe(self) -> dict[str, Any]:
        """Give the files' hashes for the model's fingerprint. Older fingerprints may lack the further files."""
        return {"files": self.hashes} | ({"further files": self.namesakes} if self.namesakes else {})

    def add(self, folder: Path, name: str, role: str) -> None:
        """Take in one file: its contents, or only its hash if its name is absolute. `role` names it in errors."""
        path, name = folder / name, os.path.normpath(name)
        if os.path.isabs(name) and path.is_file() and os.access(path, os.R_OK):
            self._record(path.name, name, hash_of(path))
        else:
            data = read_input(path, role)
            self._files[name] = data, os.access(path, os.X_OK)
            self._record(name, name, hashlib.sha256(data).hexdigest())

    def add_listed(self, folder: Path, files: Any) -> None:
        """Add the user's `files`, which is one name or a list of files and folders."""
        names = [files] if isinstance(files, str | os.PathLike) else files
        if not isinstance(names, list | tuple) or not all(isinstance(name, str | os.PathLike) for name in names):
            raise InputError(f'files must be a list of file names, such as ["table.txt"], not {files!r}.')
        for name in map(Path, names):
            inside = sorted(each for each in (folder / name).rglob("*") if each.is_file())
            for each in [name / each.relative_to(folder / name) for each in inside] or [name]:
                if "__pycache__" not in each.parts:
                    self.add(folder, str(each), "files")

    def add_mentioned(self, folder: Path, words: Iterable[str], role: str) -> None:
        """Add each of the `words` that is the name of a file in `folder`."""
        for word in words:
            if os.path.isfile(folder / word):
                self.add(folder, word, role)

    def unpack(self, root: Path, depth: int = 0, more: Mapping[str, bytes] = {}) -> Path:
        """Write the files, and return the folder to work in: deep enough in `root` for names that begin with `..`."""
        files = self._files | {name: (data, False) for name, data in more.items()}
        folder = root.joinpath(*["_"] * max([depth, *(Path(name).parts.count("..") for name in files)]))
        folder.mkdir(parents=True, exist_ok=True)
        for name, (data, executable) in files.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            if executable:
                path.chmod(0o700)
        return folder


def ending(status: int) -> str:
    """Say how a process ended, from its exit status, as the rest of a sentence."""
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with exit status {status}"


def tail(title: str, file: IO[bytes]) -> str:
    """The last lines of some output as a paragraph of a message, or nothing if there are none."""
    file.seek(max(0, file.seek(0, os.SEEK_END) - 2000))
    lines = [line for line in file.read().decode(errors="replace").splitlines() if line.strip()][-12:]
    shown = ("".join(character if character.isprintable() else " " for character in line) for line in lines)
    return f"\n{title} ends with:\n" + "\n".join(f"    {line}" for line in shown) if lines else ""
