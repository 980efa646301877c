"""The steps after which a task gives up on a trial that has no `max_steps`, so that the driver can look into it."""

import contextlib
import threading
from collections.abc import Iterator

from farm.arrays import Array
from farm.errors import FarmError
from farm.kernels.score import LONGEST_TRIAL, TrialBounds

_task = threading.local()


class Overdue(FarmError):
    """A trial has used up its task's patience. The arguments are the state that it has got to, and its bounds."""

    args: tuple[Array, TrialBounds]


@contextlib.contextmanager
def patient_for(steps: int | None) -> Iterator[None]:
    """Let this thread's trials raise Overdue after so many steps. With None they never do."""
    _task.patience = steps
    try:
        yield
    finally:
        _task.patience = None


def with_patience(bounds: TrialBounds) -> TrialBounds:
    """Put this thread's patience into bounds that have no limit of their own."""
    patience = getattr(_task, "patience", None)
    if patience is None or not patience < bounds.max_steps == LONGEST_TRIAL:
        return bounds
    return bounds._replace(max_steps=patience, gives_up=True)
