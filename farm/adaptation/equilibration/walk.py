"""The walk that the calibration judges: a round in parts, with what each walker did in each part."""

import dataclasses

import numpy as np

from farm.arrays import Array, RowReader, RowWriter, Tallies
from farm.configurations.arrays import numbers_in
from farm.kernels import streams
from farm.kernels.buffers import Walkers
from farm.methods.common.flux import load_walkers, save_walkers
from farm.methods.common.sources import at_phase, expired
from farm.models.base import Model
from farm.models.checks import naming_broken
from farm.records.design import Design
from farm.records.preparation import Calibration


def _most_watched(design: Design) -> int:
    """Limit the coordinates that are watched, since those of every walker and part travel to the driver."""
    return max(256, 4096 * 8 // max(design.warm_walkers, 8))


def cohorts(model: Model, design: Design, walkers: int) -> Array:
    """Put each walker in a group. Those of a group begin from one start at one phase, and so differ only by chance."""
    groups = min(walkers // 4, max(len(model.starts), 8 if design.period else 1))
    return np.arange(walkers) % groups


def _first_walkers(model: Model, design: Design, rows: Array, walkers: int) -> Walkers:
    group = cohorts(model, design, walkers)
    place = group[rows] / (group.max() + 1)
    states = model.starts[(place * len(model.starts) + 1e-9).astype(np.int64)]
    return Walkers.at(at_phase(design, states, place) if design.period else states)


def walk_parts(
    model: Model,
    out: RowWriter,
    first: int,
    stop: int,
    design: Design,
    count: int,
    parts: range,
    steps: int,
    previous: RowReader | None,
) -> Tallies:
    """The task of the calibration: move a range of its `count` walkers through some parts of so many `steps` each."""
    rows, bounds, found = np.arange(first, stop), design.walker_bounds, []
    walkers = _first_walkers(model, design, rows, count) if previous is None else load_walkers(previous, rows)
    for part in parts:
        keys = streams.key(design.seed, streams.Use.CALIBRATION, part, rows)
        with naming_broken(model, walkers, keys, lambda at: f"Basin walker {rows[at]} of the calibration"):
            walkers, _, log = model.walk(walkers, keys, steps, bounds, None)
        own = {"crossings": log.reached[:, 0], "arrivals": log.reached[:, -1], "leaps": log.leaps, "time": log.time}
        # A score that jumps to ±FAR has no useful mean, so there λ is read at the end of each part.
        own |= {
            "peak": log.peak,
            "mean": design.sign * model.order(walkers.state) if model.question.scored else log.mean,
        }
        if not design.steady:
            own["expired"] = expired(design, walkers.state)
        elif not model.opaque:
            own["coordinates"] = numbers_in(model.plain(walkers.state), _most_watched(design))[0]
        found.append(own)
        out.append("walker")
    save_walkers(out, walkers, keys)
    tallies = {f"walker_{name}": np.stack([each[name] for each in found], axis=1) for name in found[0]}
    return tallies | {"spent": np.array(len(rows) * len(parts) * steps)}


def with_volume(found: Calibration, model: Model, last: RowReader, walkers: int) -> Calibration:
    """Add the mean volume of the box to a calibration, from where the walkers of its `last` round ended."""
    if model.volume(model.plain(model.start)) is None:
        return found
    states = (last.take("walker_state", np.array([row]))[0] for row in range(walkers))
    volumes = np.array([model.volume(model.plain(state)) for state in states], float)
    error = volumes.std(ddof=1) / np.sqrt(walkers) if np.ptp(volumes) else 0.0
    return dataclasses.replace(found, volume=float(volumes.mean()), volume_error=float(error))


def watched_places(model: Model, design: Design) -> Array:
    return numbers_in(model.plain(model.start[None]), _most_watched(design))[1]
