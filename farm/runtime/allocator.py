"""Keeping freed memory in the process. If glibc hands it back, each slice of trials has to fault it in anew."""

import ctypes
import platform

import numpy as np

_LARGEST_KEPT = 2**25


def keep_freed_memory() -> None:
    """Free one large block in the user's own process: glibc raises its limits to that, unless they were set."""
    np.empty(_LARGEST_KEPT - 2**16, np.uint8)


def insist_on_keeping_freed_memory() -> None:
    """Set glibc's limits outright. This is for Dask's workers, in which Dask has set them low."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, libc = -1, -3, ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 2 * _LARGEST_KEPT)
        libc.mallopt(mmap_threshold, _LARGEST_KEPT)
