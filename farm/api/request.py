"""A run as asked for: checked before anything is written, and compared with what its store already holds."""

import dataclasses
import json
import os
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from farm.api.same_model import behaviour_of, changed_parts, changes_since, hidden_changes, snapshot
from farm.config.resolved import ResolvedSettings
from farm.config.settings import DEFAULT_POINTS, Sampling, given_or_drawn
from farm.errors import InputError
from farm.kernels import streams
from farm.methods.table import METHODS
from farm.models.base import Model, fingerprint
from farm.records import Design
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Routine
from farm.runtime.shipping import Shipped, versions
from farm.sampling.context import Goal, Run
from farm.sampling.run import full_run
from farm.store import legacy
from farm.store.manifest import Manifest, RunManifest
from farm.store.store import Store
from farm.usercode.inspection import short_hash
from farm.usercode.pickling import by_value
from farm.version import build

AFRESH = "To start afresh, choose another --out, or add --overwrite to delete it (in Python, out= and overwrite=True)."


def check_is_model(model: Any) -> None:
    if not isinstance(model, Model):
        file = " A workflow file is for the command, `farm run`." if isinstance(model, str | os.PathLike) else ""
        raise InputError(f"The model must be one such as farm.SDE(...), not a {type(model).__name__}.{file}")


class RunRequest:
    """A model and its settings, checked and ready to start or resume in a store."""

    def __init__(
        self, model: Model, sampling: Sampling, seed: int | None, *, travels: bool, table: dict[str, Any] | None = None
    ) -> None:
        """`travels` says that the model must reach other processes; `table` is the [model] it came from, if any."""
        check_is_model(model)
        self.sampling, self.seed, self.table = sampling, seed, table
        self.fingerprint = fingerprint(model)
        prefix = "sampling." if table else ""
        self.model, self.design, self.placing, self.notes = ResolvedSettings.of(model, sampling, prefix)
        self.shipped, self.ranks = Shipped(self.model, travels), self.model.ranks
        self._tried_in: Path | None = None  # the store whose steps the model has been seen to repeat

    @property
    def runs(self) -> list["RunRequest"]:
        return [self]

    def freeze(self) -> None:
        """Give the model its own copy of all that it reads, so that it stays as it is whatever changes afterwards."""
        with suppress(Exception):  # what cannot be copied is still checked by `check_unchanged`
            copied = pickle.loads(by_value(self.model))
            copied.prepare()
            self.model, self.shipped = copied, self.shipped.with_local(copied)
        self._frozen_as = snapshot(self.model, fingerprint(self.model))

    def check_unchanged(self) -> None:
        """Refuse a frozen model that has changed all the same, through something that could not be copied."""
        if changes := changes_since(self._frozen_as, self.model, fingerprint(self.model)):
            raise InputError(
                f"Building the study's other models changed this one: {changes[0]}. Keep "
                "each parameter in the model's own function or object, and not in a class, a file or the environment."
            )

    def _changes(self, store: Store, manifest: Manifest) -> list[str]:
        """List, as phrases, the differences from the stored run that keep this one from resuming it."""
        if not isinstance(manifest, RunManifest):
            raise InputError(f"{store.path} holds a study, not a single run. {AFRESH}")
        before, now = manifest.settings, self.sampling.recorded(self.design)
        defaults = {name: field.default for name, field in Sampling.model_fields.items()}
        # These change no finished work.
        free, changes = {"max_basin_steps"}, []
        if manifest.slim:
            free.add("keep")
        elif before["keep"] != now["keep"] == "tallies":
            free.add("keep")
            changes.append(f"keep was {before['keep']} and is now tallies, which `farm slim` must bring about")
        free |= legacy.free_settings(before, now)
        if before["points"] is None and now["points"] is None:
            free |= {"error", "budget"}
        else:
            free.add("blocks")
            finished = max((unit.first + unit.blocks for unit in store.finished_units(manifest)), default=0)
            if now["blocks"] < finished:
                changes.append(f"blocks was {before['blocks']} and is now {now['blocks']}, with {finished} finished")
        changes += [
            f"{key} was {before.get(key, defaults[key])} and is now {value}"
            for key, value in now.items()
            if before.get(key, defaults[key]) != value and key not in free
        ]
        if self.seed not in (None, manifest.seed):
            changes.append(f"seed was {manifest.seed} and is now {self.seed}")
        if manifest.versions["streams"] != str(streams.VERSION):
            changes.append("it was written with other random streams, by another version of ffs-farm")
        changes += changed_parts(manifest, self.fingerprint)
        if not changes and self._tried_in != store.path:
            changes = hidden_changes(store, manifest, self.model, self.fingerprint, self.table)
            self._tried_in = None if changes else store.path
        return changes

    def check(self, store: Store, overwrite: bool = False) -> None:
        """Raise InputError unless this run can start or resume in the store."""
        manifest = store.existing()
        if manifest is None or overwrite:
            self._check_disk(store)
        elif changes := self._changes(store, manifest):
            listed = "; ".join(changes[:6]) + (f"; and {len(changes) - 6} more" if len(changes) > 6 else "")
            raise InputError(f"{store.path} holds a different run: {listed}. Undo that to resume it. {AFRESH}")

    def _check_disk(self, store: Store) -> None:
        """Refuse a run that cannot fit, even if none of its trials succeeds."""
        design, points = self.design, self.sampling.points or DEFAULT_POINTS
        method = METHODS[design.method]
        least = points * design.stride * (self.model.state_size + 16) if method.fires_trials else 0
        if design.keep != "tallies":
            least = int((least + 5 * points * method.fewest_trials(design.trials)) * self.sampling.blocks)
        if lack := store.lack_of_room(least):
            raise InputError(
                f"This run needs at least {lack}. Use fewer points, a larger disk, or many small blocks with "
                'keep = "tallies".'
            )

    def _manifest_to_continue(self, store: Store, progress: Progress) -> RunManifest:
        """Return the store's manifest, or a new one, made ready for this version to go on with."""
        manifest = store.existing()
        if not isinstance(manifest, RunManifest):
            design = dataclasses.replace(self.design, seed=given_or_drawn(self.seed))
            species = list(getattr(self.model, "species", ())) or None
            return RunManifest(design.seed, {}, design, self.fingerprint, versions(), self.table, species, build())
        if manifest.build != build():
            # Only the version that began some preparation can tell what its stages were for.
            store.remove_unfinished_preparation(manifest)
            manifest.build, manifest.climb = build(), []
            if not manifest.calibration:
                manifest.design = dataclasses.replace(self.design, seed=manifest.seed)
            if not manifest.complete:
                progress.say(
                    "Another version of ffs-farm began this run. Its blocks and finished preparation are kept."
                )
        manifest.groups = legacy.with_schedules(manifest, self.model, METHODS[self.design.method].fires_trials)
        return manifest

    def begin(self, store: Store, progress: Progress) -> tuple[Run, Design, Goal]:
        """Start or resume in a store that this driver has claimed."""
        self.check(store)
        manifest, sampling = self._manifest_to_continue(store, progress), self.sampling
        settings, was_complete = sampling.recorded(self.design), manifest.complete
        met = was_complete and all(manifest.settings[key] == settings[key] for key in ("error", "budget"))
        manifest.behaviour = manifest.behaviour or behaviour_of(self.model)
        if not manifest.settings:
            whole = json.dumps(
                [manifest.seed, settings, manifest.fingerprint["parts"], manifest.behaviour], default=str
            )
            manifest.identity = 1 + int(short_hash(whole)[:12], 16)
        manifest.settings, manifest.complete = settings, False
        store.save(manifest)
        design = dataclasses.replace(
            self.design,
            seed=manifest.seed,
            keep="tallies" if manifest.slim else self.design.keep,
            warm_walkers=manifest.design.warm_walkers,
            first_kernels=manifest.design.first_kernels,
        )
        model, shipped, spent = self.model, self.shipped, manifest.preparation
        if design.first_kernels:
            shipped = shipped.like(model := model.with_first_kernels())
        # There is little reason to resume a complete run but to have it checked and mended.
        run = Run(model, shipped, store, progress, thorough=was_complete, budget=sampling.budget, prepared=spent)
        for note in self.notes:
            run.note(note)
        learn = None if sampling.learn == "auto" else sampling.learn
        goal = Goal(sampling.block_points, sampling.blocks, sampling.error, sampling.budget, self.placing, learn, met)
        return run, design, goal

    def routine(self, store: Store, progress: Progress) -> Routine[None]:
        yield from full_run(*self.begin(store, progress))
