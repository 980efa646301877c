"""The walk that the calibration judges: a round in parts, with what each walker did in each part."""

import dataclasses

import numpy as np

from farm import streams
from farm.arrays import Array
from farm.methods.basin import at_phase, expired, load_walkers, save_walkers
from farm.methods.calibration import Calibration
from farm.methods.design import Design, Sink, Source, Tallies
from farm.models.base import Model, Walkers
from farm.models.broken import naming_broken
from farm.models.configurations import numbers_in


def _most_watched(design: Design) -> int:
    """Numbers of a state. They travel to the driver for every walker and part, so many walkers each show fewer."""
    return max(256, 4096 * 8 // max(design.warm_walkers, 8))


def cohorts(model: Model, design: Design, walkers: int) -> Array:
    """Walkers of one group begin alike, so that they differ only by chance: from one start, at one phase."""
    groups = min(walkers // 4, max(len(model.starts), 8 if design.period else 1))
    return np.arange(walkers) % groups


def _first_walkers(model: Model, design: Design, rows: Array, walkers: int) -> Walkers:
    group = cohorts(model, design, walkers)
    place = group[rows] / (group.max() + 1)
    states = model.starts[(place * len(model.starts) + 1e-9).astype(np.int64)]
    return Walkers.at(at_phase(design, states, place) if design.period else states)


def walk_parts(
    model: Model,
    out: Sink,
    first: int,
    stop: int,
    design: Design,
    count: int,
    parts: range,
    steps: int,
    previous: Source | None,
) -> Tallies:
    """`count` is the number of walkers in all."""
    rows, course, found = np.arange(first, stop), design.course, []
    walkers = _first_walkers(model, design, rows, count) if previous is None else load_walkers(previous, rows)
    for part in parts:
        keys = streams.key(design.seed, streams.Use.CALIBRATION, part, rows)
        with naming_broken(model, walkers, keys, lambda at: f"Basin walker {rows[at]} of the calibration"):
            walkers, _, log = model.walk(walkers, keys, steps, course, None)
        own = {"crossings": log.reached[:, 0], "arrivals": log.reached[:, -1], "leaps": log.leaps, "time": log.time}
        # A score that jumps to ±FAR has no useful mean, so there λ is read at the end of each part.
        own |= {"peak": log.peak, "mean": design.sign * model.order(walkers.state) if model.scored else log.mean}
        if design.deadline:
            own["expired"] = expired(design, walkers.state)
        elif not model.opaque:
            own["coordinates"] = numbers_in(model.plain(walkers.state), _most_watched(design))[0]
        found.append(own)
        out.append("walker")
    save_walkers(out, walkers, keys)
    tallies = {f"walker_{name}": np.stack([each[name] for each in found], axis=1) for name in found[0]}
    return tallies | {"spent": np.array(len(rows) * len(parts) * steps)}


def with_volume(found: Calibration, model: Model, last: Source, walkers: int) -> Calibration:
    """From where the walkers of the last round ended."""
    if model.volume(model.plain(model.start)) is None:
        return found
    states = (last.take("walker_state", np.array([row]))[0] for row in range(walkers))
    volumes = np.array([model.volume(model.plain(state)) for state in states], float)
    error = volumes.std(ddof=1) / np.sqrt(walkers) if np.ptp(volumes) else 0.0
    return dataclasses.replace(found, volume=float(volumes.mean()), volume_error=float(error))


def watched_places(model: Model, design: Design) -> Array:
    return numbers_in(model.plain(model.start[None]), _most_watched(design))[1]
