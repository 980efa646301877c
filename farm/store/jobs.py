"""What batch jobs keep in a store beside its Zarr: scripts, logs, keys, and how to find them in the queue."""

import json
import os
import secrets
import shutil
import socket
from contextlib import suppress
from pathlib import Path

from farm.store.store import Store


class JobFiles:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.logs, self._scripts = store.files / "logs", store.files / "scripts"
        self._keys, self._ids = store.files / "keys", store.files / "job_ids"
        self._queue, self._cancelled = store.files / "queue.json", store.files / "cancelled"
        self.certificate, self.key = self._keys / "certificate.pem", self._keys / "key.pem"

    def queue(self) -> dict[str, str]:
        """The batch system, and the token in the names of this store's jobs. A copy of a store owns no jobs."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            found = json.loads(self._queue.read_text())
            if self._store.path.samefile(found["store"]):
                return {name: str(found[name]) for name in ("system", "token", "login", "logs")}
        return {}

    def record_queue(self, system: str, logs: Path, from_login: bool) -> dict[str, str]:
        known = self.queue()
        if known.get("system") != system:
            shutil.rmtree(self._ids, ignore_errors=True)
            known = {"system": system, "token": secrets.token_hex(4)}
        if from_login or "login" not in known:
            known["login"] = socket.gethostname()
        known["logs"] = str(logs)
        for folder in (logs, self._scripts, self._ids):
            folder.mkdir(parents=True, exist_ok=True)
        draft = self._queue.with_suffix(f".{secrets.token_hex(4)}")
        draft.write_text(json.dumps(known | {"store": str(self._store.path)}))
        draft.replace(self._queue)
        return known

    def script(self, name: str) -> Path:
        return self._scripts / f"{name}.sh"

    def job_ids(self) -> dict[str, str]:
        """The role of each job that was submitted, and is not known to have ended."""
        names = os.listdir(self._ids) if self._ids.is_dir() else []
        return {job: role for role, _, job in (name.partition("_") for name in names)}

    def add_job(self, job: str, role: str) -> None:
        (self._ids / f"{role}_{job}").touch()

    def drop_job(self, job: str) -> None:
        for path in self._ids.glob(f"*_{job}"):
            path.unlink(missing_ok=True)

    def write_keys(self, certificate: str, key: str) -> None:
        self.remove_keys()
        self._keys.mkdir(mode=0o700)
        for path, text in ((self.certificate, certificate), (self.key, key)):
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(text)

    def remove_keys(self) -> None:
        shutil.rmtree(self._keys, ignore_errors=True)

    @property
    def cancelled(self) -> bool:
        """Whether `farm cancel` has asked the driver, on whichever machine, to stop."""
        return self._cancelled.exists()

    @cancelled.setter
    def cancelled(self, value: bool) -> None:
        self._cancelled.touch() if value else self._cancelled.unlink(missing_ok=True)
