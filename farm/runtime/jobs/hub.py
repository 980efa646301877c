"""The Dask scheduler that workers in jobs connect to. It runs in the driver's process."""

import secrets
import socket
from abc import abstractmethod
from collections.abc import Callable
from contextlib import ExitStack

import psutil  # type: ignore[import-untyped]
from distributed import Security

from farm.errors import InputError
from farm.runtime import dashboard, remote
from farm.runtime.jobs.queues import Queue
from farm.runtime.jobs.roster import Roster
from farm.runtime.jobs.site import Site
from farm.runtime.progress import Progress
from farm.store.jobs import Contact, JobFiles


def _ipv4_address_of(interface: str) -> str:
    known = psutil.net_if_addrs()
    for address in known.get(interface, ()):
        if address.family == socket.AF_INET:
            return str(address.address)
    raise OSError("it has no IPv4 address" if interface in known else f"this machine has only {', '.join(known)}")


def host(site: Site) -> str:
    """Choose the address on which the scheduler listens. Dask would pick the interface that leads to the internet."""
    options = site.scheduler_options
    interface = options.get("interface") or site.worker.options.get("interface")
    name = options.get("host") or socket.gethostname()
    try:
        return _ipv4_address_of(interface) if interface and "host" not in options else socket.gethostbyname(name)
    except (ValueError, OSError) as error:
        raise InputError(
            f"{site.path}: the scheduler cannot listen on {options.get('host') or interface or name}: {error}. Set "
            "`interface` to a network that this machine shares with the compute nodes; `ip address` lists them."
        ) from None


def _make_tls_keys(files: JobFiles) -> Security:
    security: Security = Security.temporary()
    files.write_keys(security.tls_worker_cert, security.tls_worker_key)  # type: ignore[attr-defined]
    return security


class HubExecutor(remote.Remote):
    """An executor with a scheduler of its own, which workers in jobs find through the contact in the store.

    A subclass says how those workers are started and let go.
    """

    _why_waiting = "Waiting for the workers to start."

    def __init__(self, site: Site, files: JobFiles, queue: Queue, progress: Progress) -> None:
        self._site, self._files, self._queue, self._progress = site, files, queue, progress
        self._driver_id, self._earlier_contact, self._handed_over = secrets.token_hex(4), files.contact(), False
        for note in site.notes:
            progress.say(note)
        options = {name: value for name, value in site.scheduler_options.items() if name not in ("host", "interface")}
        with ExitStack() as stack:
            self._after_scheduler_closes = stack.enter_context(ExitStack())
            stack.callback(self._unless_superseded, files.remove_keys)
            client, scheduler = remote.start_scheduler(
                stack,
                progress,
                site.dask_config,
                n_workers=0,
                host=host(site),
                scheduler_port=options.pop("port", 0),
                dashboard_address=options.pop("dashboard_address", None),
                protocol="tls://" if site.tls else "tcp://",
                security=_make_tls_keys(files) if site.tls else None,
                # The roster decides which deaths count against a task.
                scheduler_kwargs=options | {"allowed_failures": 2**62},
            )
            self._roster = Roster(scheduler)
            scheduler.add_plugin(self._roster)
            address = options.get("contact_address", scheduler.address)
            files.write_contact(Contact(address, self._driver_id))
            addresses = {"scheduler": scheduler.address} | dashboard.announce(scheduler, progress, queue.login)
            stack.callback(self._unless_superseded, self._release_workers)
            self._start_workers(stack, address)
            super().__init__(client, stack.pop_all(), addresses)

    @abstractmethod
    def _start_workers(self, stack: ExitStack, address: str) -> None:
        """Start workers that reach the scheduler at `address`. `stack` closes with the executor."""

    def _release_workers(self) -> None:
        """Remove the contact from the store, which tells the workers that no driver follows."""
        self._files.remove_contact()

    def _unless_superseded(self, clean_up: Callable[[], None]) -> None:
        """Call `clean_up`, unless the jobs and keys are now those of a driver that has taken over."""
        contact = self._files.contact()
        if contact is None or contact == self._earlier_contact or contact.driver in ("", self._driver_id):
            clean_up()

    @property
    def slots(self) -> int:
        return self._roster.threads

    def close(self, hand_over: bool = False) -> None:
        self._handed_over = hand_over
        super().close()

    def _say_roster_messages(self) -> None:
        while self._roster.messages:
            self._progress.say(self._roster.messages.popleft())
