"""Doing a survey's volleys and its fit as stages of the store, so that they are farmed out and resumed."""

import dataclasses
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from farm.adaptation.committor.bursts import Observations, fire_volley, try_volley
from farm.adaptation.committor.network_fit import Microstates, cells_of, frozen, picture_of, train
from farm.adaptation.committor.survey import Exploring, Survey
from farm.arrays import RowWriter, Tallies
from farm.kernels import streams
from farm.models.base import Model
from farm.models.fit import Fit
from farm.records import Calibration, Design, Picture
from farm.runtime.scheduler import Routine
from farm.sampling.context import Run
from farm.sampling.stages import StageRunner
from farm.store.stages import StageFolder
from farm.store.tables import Table


class Surveyor:
    def __init__(self, run: Run, design: Design, calibration: Calibration, needed: bool) -> None:
        """Unless the survey is `needed`, an error in the model only ends it, and sets `failed`."""
        self.run, self.needed, self.failed = run, needed, False
        self.design = dataclasses.replace(design, seed=int(streams.key(design.seed, streams.Use.SURVEY)))
        self.survey = Survey(run.model, design, calibration)
        self._runner: StageRunner | None = None
        self._stages: list[StageFolder] = []

    def _complete(
        self, label: str, given: bytes, total: int, task: Callable[..., Tallies], **sizing: Any
    ) -> Routine[list[Tallies]]:
        """A stage is named by what it is `given`, so that none is ever taken for another."""
        self._runner = self._runner or StageRunner(self.run, self.run.store.part("survey"))
        stage = self._runner.folder.stage(f"{label}_{len(self._stages):04d}_{zlib.crc32(given):08x}")
        self._stages.append(stage)
        self.run.progress.expect(label, "bursts" if label == "survey" else "fits", total, open_ended=True)
        return (yield from self._runner.complete(stage, label, total, task, **sizing))

    def follow(self, exploring: Exploring) -> Routine[None]:
        volley, model = None if self.failed else next(exploring, None), self.run.model
        while volley is not None:
            key = streams.key(self.design.seed, streams.Use.SURVEY, len(self._stages))
            frames, spread = Table(self._stages, "frame"), self.survey.timed and not self.survey.short_deadline
            task = partial(
                fire_volley if self.needed else try_volley,
                design=self.design,
                volley=volley,
                key=key,
                frames=frames,
                spread=spread,
            )
            given = volley.lags.tobytes() + (b"" if volley.rows is None else volley.rows.tobytes())
            steps = float(volley.lags[-1])
            batches = yield from self._complete("survey", given, volley.bursts, task, steps=steps, grain=model.lanes)
            if any("failed" in batch for batch in batches):
                self.failed = True
                return
            seen = Observations(
                *(np.concatenate([batch[f"walker_{name}"] for batch in batches]) for name in Observations._fields)
            )
            try:
                volley = exploring.send(seen)
            except StopIteration:
                return

    def fit(self) -> Routine[tuple[Fit, Picture]]:
        model, survey = self.run.model, self.survey
        cells, projection = cells_of(survey)
        task = partial(_train, cells=cells, key=int(streams.key(self.design.seed, streams.Use.SURVEY)))
        (found,) = yield from self._complete("fit", survey.centres.tobytes(), 1, task)
        fit = frozen(survey, self.design, projection, found["walker_weights"][0])
        return fit, picture_of(survey, fit, model.feature_names(), model.question.has_order)


def _train(_model: Model, _out: RowWriter, _first: int, _stop: int, cells: Microstates, key: int) -> Tallies:
    return {"walker_weights": train(cells, key)[None], "spent": np.array(0)}
