"""What batch jobs keep in a store beside its Zarr: scripts, logs, keys, and how to find them in the queue."""

import json
import os
import secrets
import shutil
import socket
import time
import zlib
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from farm.errors import InputError
from farm.store import lock
from farm.store.folder import disk_errors
from farm.store.store import Store


class Contact(NamedTuple):
    """Tells worker jobs whom to work for. Without an address, they wait for the next driver."""

    address: str = ""
    driver: str = ""  # differs between drivers, even at one address
    kind_of_job: str = ""  # of the jobs that the last driver handed over
    written: float = 0.0


def _write_atomically(path: Path, text: str) -> None:
    draft = path.with_suffix(f".{secrets.token_hex(4)}")
    draft.write_text(text)
    draft.replace(path)


class JobFiles:
    def __init__(self, store: Store) -> None:
        self._store, self.store = store, store.path
        self.logs, self._scripts = store.files / "logs", store.files / "scripts"
        self._keys, self._ids = store.files / "keys", store.files / "job_ids"
        self._queue, self._cancelled = store.files / "queue.json", store.files / "cancelled"
        self._contact, self._attached = store.files / "contact.json", store.files / "attached"
        self._clusters, self.models = store.files / "clusters", store.files / "models"
        self.certificate, self.key = self._keys / "certificate.pem", self._keys / "key.pem"

    def keep_submitted(self, submitted: dict[str, Any]) -> str:
        """Save what a driver job is to run, and return the name of that record."""
        text = json.dumps(submitted, default=str)
        name = f"submitted_{zlib.crc32(text.encode()):08x}"
        with disk_errors(self.store):
            (self._store.files / f"{name}.json").write_text(text)
        return name

    def submitted(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads((self._store.files / f"{name}.json").read_text()))
        except (OSError, ValueError):
            raise InputError(f"{self.store} has lost what was submitted. Run `farm submit` again.") from None

    def holding(self) -> AbstractContextManager[lock.Claim]:
        """Keep other drivers out, without the tidying that a claim on the store begins with."""
        self._store.prepare_files()
        return lock.claim(self._store.driver_folder, self._store.files / "lock")

    def queue(self) -> dict[str, str]:
        """Read the batch system, and the token in the names of this store's jobs. A copy of a store owns no jobs."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads(self._queue.read_text())
            if self.store.samefile(record["store"]):
                return {name: str(record[name]) for name in ("system", "token", "login", "logs")}
        return {}

    def record_queue(self, system: str, logs: Path, from_login: bool) -> dict[str, str]:
        """Save and return what `queue` reads. A new batch system gets a new token, and the old jobs are forgotten."""
        known = self.queue()
        if known.get("system") != system:
            for folder in (self._ids, self._attached):
                shutil.rmtree(folder, ignore_errors=True)
            self.remove_contact()
            self.clusters = set()
            known = {"system": system, "token": secrets.token_hex(4)}
        if from_login or "login" not in known:
            known["login"] = socket.gethostname()
        known["logs"] = str(logs)
        for folder in (logs, self._scripts, self._ids, self._attached):
            folder.mkdir(parents=True, exist_ok=True)
        _write_atomically(self._queue, json.dumps(known | {"store": str(self.store)}))
        return known

    def script(self, name: str) -> Path:
        return self._scripts / f"{name}.sh"

    def job_ids(self) -> dict[str, str]:
        """Map the id of each job that is not known to have ended to its name, which begins with the job's role."""
        names = os.listdir(self._ids) if self._ids.is_dir() else []
        return {job: name for name, _, job in (each.rpartition("_") for each in names)}

    def add_job(self, job: str, name: str) -> None:
        (self._ids / f"{name}_{job}").touch()

    def drop_job(self, job: str) -> None:
        for path in self._ids.glob(f"*_{job}"):
            path.unlink(missing_ok=True)

    @property
    def clusters(self) -> set[str]:
        """The clusters that jobs were sent to by name."""
        try:
            return set(self._clusters.read_text().split())
        except FileNotFoundError:
            return set()

    @clusters.setter
    def clusters(self, names: set[str]) -> None:
        if names != self.clusters:
            _write_atomically(self._clusters, " ".join(sorted(names)))

    def contact(self) -> Contact | None:
        """Read whom the workers should work for. None means that no driver needs any, and none is expected."""
        for _ in range(3):
            try:
                return Contact(**json.loads(self._contact.read_text()))
            except (FileNotFoundError, ValueError, TypeError):
                break
            except OSError:  # NFS, if the file has just been replaced
                time.sleep(0.2)
        return None

    def write_contact(self, contact: Contact) -> None:
        _write_atomically(self._contact, json.dumps(contact._replace(written=time.time())._asdict()))

    def remove_contact(self) -> None:
        self._contact.unlink(missing_ok=True)

    def attached(self) -> dict[str, float]:
        """The jobs that may be running tasks, each with the time of its last sign of life."""
        times = {}
        for path in self._attached.glob("*"):
            with suppress(FileNotFoundError):
                times[path.name] = path.stat().st_mtime
        return times

    def attach(self, job: str | None) -> None:
        if job:
            (self._attached / job).touch()

    def detach(self, job: str | None) -> None:
        if job:
            (self._attached / job).unlink(missing_ok=True)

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
