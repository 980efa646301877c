"""The routine of a study: many ordinary runs on one scheduler, of which any may find no path."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from farm.errors import FarmError, NoPathError
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Routine, Together
from farm.runtime.tasks import Done
from farm.store import studies
from farm.store.manifest import StudyManifest
from farm.store.store import Store

_METER = "study"


class Member(NamedTuple):
    name: str
    label: str  # says where in the sweep it is
    routine: Callable[[Store, Progress], Routine[None]]


def placed(error: FarmError, label: str) -> FarmError:
    error.args = (f"At {label}: {error.args[0]}", *error.args[1:])
    return error


def _naming_run_in_errors(label: str, task: Callable[[int, int], Done], first: int, stop: int) -> Done:
    try:
        return task(first, stop)
    except FarmError as error:
        raise placed(error, label) if error.args else error from None


def guarded(routine: Routine[Any], label: str, failures: list[NoPathError]) -> Routine[None]:
    """Run a routine until it, or any that it started, finds that no path can reach B.

    The scheduler resumes each child itself, so a child's error does not pass through its parent: each is guarded.
    """
    value = None
    while not failures:
        try:
            request = routine.send(value)
        except StopIteration:
            return
        except NoPathError as error:
            failures.append(error)
            return
        except FarmError as error:
            raise placed(error, label) from None
        if isinstance(request, Together):
            value = yield Together(guarded(child, label, failures) for child in request.routines)
        else:
            value = yield dataclasses.replace(request, task=partial(_naming_run_in_errors, label, request.task))
    routine.close()


def full_study(store: Store, manifest: StudyManifest, progress: Progress, members: Sequence[Member]) -> Routine[None]:
    studies.begin(store, manifest)
    progress.expect(_METER, "runs", len(members))
    began, fresh = time.monotonic(), 0

    def one(member: Member) -> Routine[None]:
        nonlocal fresh
        failures: list[NoPathError] = []
        new = studies.begun_run(store, member.name) is None
        yield from guarded(member.routine(store.run(member.name), progress), member.label, failures)
        if failures:
            manifest.failures[member.name] = str(failures[0])
            store.save(manifest)
        progress.advance(_METER, 1)
        if new:
            fresh += 1
            progress.meters[_METER].seconds_each = (time.monotonic() - began) * progress.slots / fresh

    yield Together(one(member) for member in members)
    # Runs may have stopped at the interface `until`.
    begun = (studies.begun_run(store, member.name) for member in members if member.name not in manifest.failures)
    manifest.complete = all(run and run.run_manifest().complete for run in begun)
    store.save(manifest)
