"""A run as asked for: checked before anything is written, and compared with what its store already holds."""

import dataclasses
import os
import secrets
from typing import Any

import numpy as np

from farm import streams
from farm.errors import InputError
from farm.methods.design import Design
from farm.models.base import Model
from farm.models.fingerprint import differences, fingerprint
from farm.runtime.pilot import Goal
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Program
from farm.runtime.shipping import Shipped, versions
from farm.runtime.stages import Run
from farm.runtime.whole import Order, whole_run
from farm.store.store import Store
from farm.workflow.settings import DEFAULT_POINTS, Sampling

AFRESH = "To start afresh, choose another --out, or add --overwrite to delete it (in Python, out= and overwrite=True)."


def check_is_model(model: Any) -> None:
    if not isinstance(model, Model):
        file = " A workflow file is for the command, `farm run`." * isinstance(model, str | os.PathLike)
        raise InputError(f"The model must be one such as farm.SDE(...), not a {type(model).__name__}.{file}")


def check_start(model: Model, design: Design) -> None:
    order = float(model.order(model.start[None])[0])
    if not np.isfinite(order):
        raise InputError(f"At the model's start, {model.why_broken(model.start)}.")
    if not design.sign * order < design.sign * design.basin:
        raise InputError(
            f"The model's start has λ = {order:g}, which is outside A (λ {'<' if design.sign > 0 else '>'} "
            f"{design.basin:g}). Move `start` into A, or move `basin` and the first of the `interfaces` beyond it. "
            "Interfaces go from A to B."
        )


class Request:
    def __init__(
        self, model: Model, sampling: Sampling, seed: int | None, *, travels: bool, table: dict[str, Any] | None = None
    ) -> None:
        """`travels` says that the model must reach other processes; `table` is the [model] it came from, if any."""
        check_is_model(model)
        self.model, self.sampling, self.seed, self.table = model, sampling, seed, table
        self.fingerprint = fingerprint(model)
        self.notes = model.prepare()
        check_start(model, sampling.design(0))
        self.shipped = Shipped(model, travels)

    def _changes(self, store: Store, manifest: dict[str, Any]) -> list[str]:
        if "settings" not in manifest:
            raise InputError(f"{store.path} holds a study, not a single run. {AFRESH}")
        before, now = manifest["settings"], self.sampling.recorded()
        defaults = {name: field.default for name, field in Sampling.model_fields.items()}
        # These change no finished work.
        free, found = {"max_basin_steps"}, []
        if before["points"] is None and now["points"] is None:
            free |= {"error", "budget"}
        else:
            free.add("blocks")
            if now["blocks"] < (finished := store.last_finished_block(manifest)):
                found.append(f"blocks was {before['blocks']} and is now {now['blocks']}, with {finished} finished")
        found += [
            f"{key} was {before.get(key, defaults[key])} and is now {value}"
            for key, value in now.items()
            if before.get(key, defaults[key]) != value and key not in free
        ]
        if self.seed not in (None, manifest["seed"]):
            found.append(f"seed was {manifest['seed']} and is now {self.seed}")
        if manifest["versions"]["streams"] != str(streams.VERSION):
            found.append("it was written with other random streams, by another version of ffs-farm")
        return found + differences(manifest["fingerprint"], self.fingerprint)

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
        design, points = self.sampling.design(0), self.sampling.points or DEFAULT_POINTS
        least = points * design.stride * (self.model.start.nbytes + 16) * (design.method != "brute_force")
        if design.keep != "tallies":
            fired = (
                sum(design.trials) if design.method == "ffs" else design.trials[0] * (design.method != "brute_force")
            )
            least = int((least + 5 * points * fired) * self.sampling.blocks)
        if lack := store.lack_of_room(least):
            raise InputError(
                f"This run needs at least {lack}. Use fewer points, a larger disk, or many small blocks with "
                'keep = "tallies".'
            )

    def begin(self, store: Store, progress: Progress) -> tuple[Run, Design, Order]:
        """Start or resume in a store that this driver has claimed."""
        self.check(store)
        manifest, settings = store.existing(), self.sampling.recorded()
        if manifest is None:
            # 48 bits survive every JSON reader and spreadsheet.
            seed = secrets.randbits(48) if self.seed is None else self.seed
            design = self.sampling.design(seed)
            known = {"fingerprint": self.fingerprint, "versions": versions(), "model": self.table}
            store.update(seed=seed, settings=settings, design=dataclasses.asdict(design), **known)
        else:
            store.update(settings=settings, complete=False)
        run = Run(self.model, self.shipped, store, progress)
        for note in self.notes:
            run.note(note)
        sampling = self.sampling
        order = Order(sampling.block_points, sampling.blocks, Goal(sampling.error, sampling.budget), sampling.placing)
        return run, sampling.design(store.manifest()["seed"]), order

    def program(self, store: Store, progress: Progress) -> Program[None]:
        yield from whole_run(*self.begin(store, progress))
