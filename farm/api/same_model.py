"""Whether a model is the one that made a store: by its fingerprint, its [model] table, and what it does."""

import dataclasses
import functools
import importlib.metadata
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import numbers_in, state_bytes
from farm.errors import Damaged
from farm.kernels.buffers import SUCCESS
from farm.kernels.cache_key import processor
from farm.kernels.score import TrialBounds
from farm.methods.table import METHODS
from farm.models.base import Model
from farm.models.checks import first_steps
from farm.models.comparison import differs
from farm.records import Behaviour
from farm.runtime.shipping import versions
from farm.runtime.tasks import model_errors
from farm.store import legacy
from farm.store.manifest import RunManifest
from farm.store.store import Store
from farm.store.tables import Table
from farm.usercode.fingerprint import changed_contents, differences
from farm.usercode.inspection import short_hash

VOUCHING = "FARM_SAME_MODEL"
"""The environment variable by which a user says that a model is unchanged, although it seems not to be."""

_MEASURES_TOLERANCE = 1e-3, 1e-5  # relative and absolute; single precision and iterative solvers stay within them
_STEPS_TOLERANCE = 1e-6
_CANDIDATES = 4096  # of the points at each interface, among which those with the shortest trials are taken
_LONGEST_TRIAL = 1.0  # seconds; no longer one is repeated
_LOOKED_INTO = 8  # of the trials at an interface that end differently, which chaos alone may bring about


class _Depth(NamedTuple):
    """How many stored trials are repeated."""

    interfaces: int
    trials: int  # at each
    seconds: float  # at each


_ROUTINE = _Depth(4, 16, 0.02)
_ON_SUSPICION = _Depth(16, 1024, 1.0)


@functools.cache
def _platform() -> str:
    """Hash the processor and the libraries, which together decide how a model's steps are rounded."""
    found = [versions()[name] for name in ("ffs-farm", "python", "numba", "numpy", "scipy")]
    for name in ("ase", "lammps", "openmm"):
        with suppress(importlib.metadata.PackageNotFoundError):
            found.append(importlib.metadata.version(name))
    return short_hash(repr([processor(), *found]))


def behaviour_of(model: Model) -> Behaviour:
    """Record what a prepared model does at its start."""
    with model_errors():
        values = first_steps(model) if model.repeatable and model.keeps_first_steps else []
        return Behaviour(_platform(), values, np.nan_to_num(model.start_measures()).tolist())


def _changed_start(recorded: Behaviour | None, model: Model, *, steps_too: bool = True) -> list[str]:
    """Give a phrase if the model does something else at its start than was `recorded`."""
    if recorded is None:
        return []
    now = behaviour_of(model)
    if now.measures and recorded.measures and not np.allclose(now.measures, recorded.measures, *_MEASURES_TOLERANCE):
        return ["λ, the energy or the forces at the model's start are not what they were"]
    count = min(len(recorded.values), len(now.values)) if steps_too and recorded.platform == now.platform else 0
    if np.allclose(now.values[:count], recorded.values[:count], _STEPS_TOLERANCE, 0) or behaviour_of(model) != now:
        return []
    return ["the model's first steps from its start are not what they were"]


def _stored_trials(
    store: Store, manifest: RunManifest, depth: _Depth, seconds_per_step: float, stages: int
) -> Iterator[tuple[int, Array, dict[str, Array]]]:
    """Yield, for several interfaces of the first unit: its number, the starts of some short trials, and their ends."""
    unit = manifest.units[0]
    folder, design = store.unit(unit), manifest.group_of(unit).design
    method = METHODS[design.method]
    for level in np.unique(np.linspace(1, stages, depth.interfaces).round().astype(int)).tolist():
        stage = folder.of_job(method.job_stage(level - 1))
        if not stage.sealed() or manifest.to_set_aside:
            return
        # In a batch of trees, a parent is a row of the same batch. So only in the first is it a row of the table.
        points, rows = Table([stage], "point"), np.arange(min(stage.listing()[0][1].get("point", 0), _CANDIDATES))
        if stage == folder.trees and len(rows):
            rows = rows[points.take("level", rows) == level]
        if not len(rows):
            continue
        steps = points.take("steps", rows)
        shortest = np.argsort(steps, kind="stable")[(steps == 0).sum() :][: depth.trials]
        seconds = seconds_per_step * np.cumsum(steps[shortest])
        if not len(shortest) or seconds[0] > _LONGEST_TRIAL:
            continue
        rows = rows[shortest[seconds <= max(depth.seconds, seconds[0])]]
        ends = {name: points.take(name, rows) for name in ("parent", "key", "steps", "duration", "state")}
        parents = folder.crossings(folder.windows().stop)
        if level > 1:
            parents = Table([folder.of_job(method.job_stage(level - 2))], "point")
        yield level, parents.take("state", ends["parent"].astype(np.int64)), ends


def _trial_differs(model: Model, start: Array, point: dict[str, Array]) -> bool:
    """Whether a stored trial now ends in another state, or at another time."""

    def change(end: Array, time: Array) -> Array:
        before, after = numbers_in(model.plain(np.concatenate([start[None], end])), 4096)[0]
        moved = np.append(after - before, np.diff(model.order(np.concatenate([start[None], end]))))
        return np.append(moved, (time / (point["duration"] or 1) - 1) * abs(np.nan_to_num(moved)).max())

    def repeated(state: Array) -> Array:
        return change(*model.trace(state[None], point["key"], point["steps"], point["steps"]))

    return differs(lambda _: change(point["state"], point["duration"]), repeated, start)


def _any_trial_differs(model: Model, starts: Array, ends: dict[str, Array], bounds: TrialBounds) -> bool:
    """Whether any of some stored trials now takes other steps, or takes the same steps but stops elsewhere."""
    keys, steps = ends["key"], ends["steps"]
    now = model.trace(starts, keys, steps, steps)
    alike = np.isclose(now.time, ends["duration"]) & (state_bytes(now.state) == state_bytes(ends["state"])).all(axis=1)
    fired = model.fire(starts, np.arange(len(starts)), keys, bounds._replace(max_steps=int(steps.max()) + 1))
    return bool((alike & ((fired.outcome != SUCCESS) | (fired.steps != steps))).any()) or any(
        _trial_differs(model, starts[row], {name: column[[row]] for name, column in ends.items()})
        for row in np.flatnonzero(~alike)[:_LOOKED_INTO]
    )


def _changed_behaviour(
    store: Store, manifest: RunManifest, model: Model, suspicion: list[str], stages: int
) -> list[str]:
    """Give a phrase if the model's first steps, or some stored trials of so many `stages`, now come out differently.

    A `suspicion` is returned unless stored trials clear it.
    """
    repeatable = model.repeatable and all(note.code != "unrepeatable" for note in manifest.notes)
    unforced = model
    if model.question.forcing:
        # The first steps were recorded before anything was forced.
        unforced = model.with_question(dataclasses.replace(model.question, forcing=None, fit=None))
        unforced.prepare()
    if changed := _changed_start(manifest.behaviour, unforced, steps_too=repeatable):
        return suspicion or changed
    # An engine's steps are costly, and so chaotic that another processor would not repeat them.
    same_noise = all(manifest.versions[name] == versions()[name] for name in ("numba", "numpy"))
    if (
        model.opaque
        or not (repeatable and same_noise and manifest.units and stages)
        or manifest.design.keep == "tallies"
    ):
        return suspicion
    if manifest.verdict and manifest.verdict.fit and not model.question.fit:
        model = model.with_learned(manifest.verdict.fit)
        model.prepare()
    model = model.with_first_kernels() if manifest.design.first_kernels else model
    design = manifest.group_of(manifest.units[0]).design
    depth, cleared = _ON_SUSPICION if suspicion else _ROUTINE, False
    # Damage is mended later, and a driver may be packing the stages just now.
    with suppress(Damaged, OSError, KeyError):
        for level, starts, ends in _stored_trials(store, manifest, depth, model.seconds_per_step, stages):
            if _any_trial_differs(model, starts, ends, design.trial_bounds(level - 1)):
                return suspicion or [f"a stored trial to interface {level} no longer ends as it did"]
            # Only trials that stayed out of A are stored, so they cannot show that A has shrunk.
            cleared = not any("model's in_a" in phrase for phrase in suspicion)
    return [] if cleared else suspicion


def _changed_table(before: dict[str, Any] | None, now: dict[str, Any] | None) -> Iterator[str]:
    """Yield a phrase for each changed argument of a model's function. Files may be renamed, and built-ins are known."""
    if before and now and ":" in str(now.get("use")):
        for key in sorted(before.keys() & now.keys() - {"use"}):
            was, value = before[key], json.loads(json.dumps(now[key], default=str))
            if was != value and not (isinstance(value, str) and os.path.splitext(value)[1][1:].isalpha()):
                yield f"model.{key} was {was!r} and is now {value!r}"


def changed_parts(manifest: RunManifest, present: dict[str, Any]) -> list[str]:
    """List, as phrases, the parts of a model's `present` fingerprint that are not those of the stored run."""
    return differences(manifest.fingerprint, legacy.comparable(manifest.fingerprint, present))


def hidden_changes(
    store: Store,
    manifest: RunManifest,
    model: Model,
    present: dict[str, Any],
    table: dict[str, Any] | None = None,
    stages: int | None = None,
) -> list[str]:
    """List, as phrases, the signs that a prepared model has changed although the parts of its fingerprint have not.

    With `stages`, only the trials of the first so many are repeated.
    """
    if os.environ.get(VOUCHING):
        return []
    stages = manifest.design.stages if stages is None else stages
    changes = list(_changed_table(manifest.model, table))
    with model_errors():
        changes = changes or _changed_behaviour(
            store, manifest, model, changed_contents(manifest.fingerprint, present), stages
        )
    return [f"{change} (if you are sure that the physics is the same, set {VOUCHING}=1)" for change in changes[:1]]


def snapshot(model: Model, parts: dict[str, Any]) -> dict[str, Any]:
    """Record a prepared model that has no stored trials yet: its fingerprint, which is `parts`, and its first steps."""
    return {"fingerprint": parts, "behaviour": dataclasses.asdict(behaviour_of(model))}


def changes_since(recorded: dict[str, Any], model: Model, present: dict[str, Any]) -> list[str]:
    """List, as phrases, how a prepared model with the `present` fingerprint differs from its `snapshot`."""
    if changes := differences(recorded["fingerprint"], present):
        return changes
    behaviour = Behaviour(**recorded["behaviour"])
    if suspicion := changed_contents(recorded["fingerprint"], present):
        # With two signs, another processor's rounding is no likely cause.
        behaviour = dataclasses.replace(behaviour, platform=_platform())
    changed = _changed_start(behaviour, model)
    return changed and (suspicion or changed)
