"""The walk that the calibration judges: a round in parts, with what each walker did in each part."""

import numpy as np

from farm import streams
from farm.methods.basin import load_walkers, save_walkers
from farm.methods.design import Design, Sink, Source, Tallies
from farm.models.base import Model
from farm.models.broken import naming_broken


def walk_parts(
    model: Model, out: Sink, first: int, stop: int, design: Design, parts: range, steps: int, previous: Source | None
) -> Tallies:
    rows = np.arange(first, stop)
    walkers, course = load_walkers(model, previous, rows), design.course
    found = []
    for part in parts:
        keys = streams.key(design.seed, streams.Use.CALIBRATION, part, rows)
        with naming_broken(model, walkers, keys, lambda at: f"Basin walker {rows[at]} of the calibration"):
            walkers, _, log = model.walk(walkers, keys, steps, course, None)
        found.append({"walker_crossings": log.reached[:, 0], "walker_mean": log.mean, "walker_peak": log.peak})
        if model.lanes > 1:
            found[-1]["walker_coordinates"] = walkers.state
        out.append("walker")
    save_walkers(out, walkers, keys)
    tallies = {name: np.stack([each[name] for each in found], axis=1) for name in found[0]}
    return tallies | {"spent": np.array(len(rows) * len(parts) * steps)}
