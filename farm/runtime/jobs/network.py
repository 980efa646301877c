"""Which of this machine's addresses to listen on."""

import socket
from urllib.parse import urlsplit

import psutil  # type: ignore[import-untyped]


def address_of(interface: str) -> str:
    known = psutil.net_if_addrs()
    for each in known.get(interface, ()):
        if each.family == socket.AF_INET:
            return str(each.address)
    raise OSError("it has no IPv4 address" if interface in known else f"this machine has only {', '.join(known)}")


def address_towards(scheduler: str) -> str:
    """The one from which the scheduler is reached. Nothing is sent to find it."""
    parts = urlsplit(scheduler if "://" in scheduler else f"//{scheduler}")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((parts.hostname, parts.port))
        return str(probe.getsockname()[0])
