"""Which GPU the engines of each worker are shown."""

import os
import threading
from collections.abc import Sequence

from farm.errors import InputError

_VARIABLES = "CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL"
"""Those that NVIDIA's drivers read, AMD's HIP, and AMD's OpenCL."""


class _Own(threading.local):
    environment: dict[str, str] = {}  # noqa: RUF012


this_thread = _Own()
"""Its `environment` is added to that of each engine that this thread starts."""


def environment_for(gpu: int) -> dict[str, str]:
    """Make the variables that show a program only this GPU. It is counted among those that this process may use."""
    given = {name: os.environ[name] for name in _VARIABLES if name in os.environ}
    if not given:
        return dict.fromkeys(_VARIABLES, str(gpu))
    found = {}
    for name, listed in given.items():
        # A batch system has chosen the job's devices, and any other belongs to somebody else.
        allowed = [each.strip() for each in listed.split(",") if each.strip()]
        if gpu >= len(allowed):
            raise InputError(
                f"gpus names device {gpu}, and {name}={listed} leaves {len(allowed)}. They count from 0 among those."
            )
        found[name] = allowed[gpu]
    return found


def dealt_out(gpus: Sequence[int], workers: int) -> list[dict[str, str]]:
    """Deal the GPUs out to so many workers in turn, and return the variables of each."""
    each = list(map(environment_for, gpus)) or [{}]
    return [each[number % len(each)] for number in range(workers)]
