"""A survey's walks, ensembles and fits as stages of the store, which are farmed out and resumed like other work."""

import functools
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

from farm.adaptation.committor.ensembles import (
    Ensemble,
    Frames,
    Setting,
    look_at_basin,
    outcomes_from,
    run_ensembles,
    tolerantly,
)
from farm.arrays import Array, Tallies
from farm.kernels import streams
from farm.methods.common.flux import by_walker
from farm.runtime.scheduler import Routine
from farm.sampling.context import Run
from farm.sampling.preparation.survey_frames import StoredEnsembles
from farm.sampling.stages import StageRunner
from farm.store.stages import StageFolder
from farm.store.tables import Table


class SurveyFailed(Exception):
    """The model raised an error in a survey that nobody asked for."""


class SurveyStages:
    """Does one stage after another, and counts their steps."""

    def __init__(self, run: Run, setting: Setting, needed: bool) -> None:
        """Unless the survey is `needed`, an error in the model only ends it, with SurveyFailed."""
        self.run, self.setting, self._needed = run, setting, needed
        self.steps = self._stages = 0

    @functools.cached_property
    def _runner(self) -> StageRunner:
        return StageRunner(self.run, self.run.store.part("survey"))

    @property
    def key(self) -> Array:
        """The key of the next stage."""
        return streams.key(self.setting.design.seed, streams.Use.SURVEY, self._stages)

    def complete(
        self, label: str, given: Any, total: int, task: Callable[..., Tallies], **sizing: Any
    ) -> Routine[tuple[StageFolder, Tallies]]:
        """Do a stage. It is named by the numbers that it is `given`, so that none is ever taken for another."""
        stage = self._runner.folder.stage(
            f"{label}_{self._stages:04d}_{zlib.crc32(repr((given, self.run.model.question.forcing)).encode()):08x}"
        )
        self._stages, weight = self._stages + 1, sizing.get("steps", 1)
        self.run.progress.expect(label, "fits" if label == "fit" else "steps", total * weight, open_ended=True)
        task = task if self._needed else partial(tolerantly, task)
        batches = yield from self._runner.complete(stage, label, total, task, weight, **sizing)
        self.steps += sum(int(batch["spent"]) for batch in batches)
        if any("failed" in batch for batch in batches):
            raise SurveyFailed
        return stage, by_walker(batches)

    def walk_in_basin(self, walkers: int, lags: Array, given: Any) -> Routine[tuple[Frames, Array]]:
        """Walk from the start. Return the (walker, lag) frames, and which of them are in A."""
        task = partial(look_at_basin, setting=self.setting, lags=lags, key=self.key)
        sizing = {"steps": int(lags.sum()), "grain": self.run.model.lanes}
        stage, found = yield from self.complete("survey", (walkers, given), walkers, task, **sizing)
        self._starts, self._walkers = Table([stage], "walker"), walkers
        return Frames(*(found[f"walker_{name}"] for name in Frames._fields)), found["walker_in_a"]

    def run_ensembles(self, ensembles: list[Ensemble]) -> Routine[StoredEnsembles]:
        """Run ensembles from where `walk_in_basin` left its walkers."""
        if not self.run.model.diffuses:
            ensembles = [each._replace(lag=each.lag | 1) for each in ensembles]  # odd, to meet both turns
        starts: dict[str, Any] = {"basin": self._starts, "basin_size": self._walkers}
        task = partial(run_ensembles, setting=self.setting, ensembles=ensembles, key=self.key, **starts)
        steps = sum(each.steps for each in ensembles) // len(ensembles)
        stage, found = yield from self.complete("survey", ensembles, len(ensembles), task, steps=steps)
        return StoredEnsembles(stage, ensembles, outcomes_from(found))
