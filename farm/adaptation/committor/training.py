"""Fitting the network of `kernels/network.py` to the committor, from frames that descend from one another.

The committor of a state is the mean of the committor a little later, and is 1 in B. So each frame's target is the
mean value of its children, which comes in part from the fit so far, and in part from their own children. This is
temporal-difference learning. It needs no weights, and so can pool the frames of any guides and of any runs.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

from farm.adaptation.committor.ensembles import ALIVE, ARRIVED
from farm.adaptation.committor.geometry import Geometry, offsets_from, projected
from farm.arrays import Array
from farm.kernels.native import kernel
from farm.models.fit import Fit

CEILING = 1.05
"""A learned λ is ln(q/(1.05 − q)) for the committor q: its logit, but finite in B."""
HIDDEN, EXPERTS = 32, 12  # an expert can follow one channel, since the committors of channels add up
_BASIN_SHARE = 0.95  # of the basin's frames lie below the value under which a frame counts as typical of it
BATCH, UPDATES = 256, 40  # frames in an update of the weights, and updates in a sweep, which renews the targets
_ROUGH_SWEEPS = 3  # with which a new network is brought near to the first guess
_RATE, _ROUGH_RATE = 0.01, 0.03  # of Adam
_MOMENTUM, _SMOOTHING = 0.1, 0.01  # the share of each new gradient in Adam's mean, and in its mean square
_FIRST_BIASES, _FIRST_EXPERTS = (
    0.7,
    0.1,
)  # spreads at the start: the units bend all over the inputs, the experts are flat
_DECAY = 0.1  # of the weights, times the rate; it leaves the distance from the basin where the frames say nothing
_MOST_IMPORTANT = 2.0
"""† Times its first guess, which a frame may pass on to its parent. What the network overestimates, where it has few
frames or the committor is too steep for it, would otherwise feed on itself."""
_STEEPEST = 20.0  # times the fit, beyond which a target pulls no harder in one update
_MOST_FAVOURED = 100.0
"""† Times as often as others, that a frame is drawn whose target is far above the fit. Where rare jumps lead to B, such
frames are all that holds the fit up, and it would sink without end if their pull were only cut off."""
f32 = np.float32


class LinkedFrames(NamedTuple):
    """Frames with their descent. A parent comes before its children."""

    features: Array
    time: Array
    fate: Array
    parent: Array  # −1 for a root
    trials: Array  # fired from each frame; those that left no frame have failed
    forgetting: Array
    """The share of each frame's value that comes from the fit, and not from its children. It is also the chance that
    a frame which is typical of the basin counts as a return to it. So no A is needed, and the fit has no edge there."""
    guess: Array  # at the committor, before there is any fit


def committor_from(values: Array) -> Array:
    """Convert values of a learned λ to the committor."""
    return np.asarray(np.minimum(CEILING * expit(values), 1))


@kernel
def _back_up(own: Array, kept: Array, parent: Array, trials: Array, share: Array, floor: float) -> Array:
    """Compute each frame's target, from the last to the first. Of its value only the part `kept` is passed on."""
    targets = np.zeros(len(own))
    for frame in range(len(own) - 1, -1, -1):
        value = own[frame]
        if trials[frame] > 0:
            targets[frame] = floor + targets[frame] / trials[frame]
            value += share[frame] * (targets[frame] - value)
        if parent[frame] >= 0:
            targets[parent[frame]] += kept[frame] * max(value - floor, 0.0)
    return targets


def targets_of(frames: LinkedFrames, committor: Array, typical: float, floor: float) -> Array:
    """Compute each frame's target from a `committor`, which is `typical` of the basin up to this value."""
    own = np.where(frames.fate == ALIVE, committor, frames.fate == ARRIVED)
    kept = 1 - frames.forgetting * (own <= typical)
    return _back_up(own, kept, frames.parent, frames.trials, 1 - frames.forgetting, floor)


class Network:
    """The weights of a network with one hidden layer, and their training by Adam."""

    def __init__(self, inputs: int, weights: Array) -> None:
        self.weights, self._updates = weights.astype(f32), 0
        self._gradient, self._mean, self._square = np.zeros((3, len(weights)), f32)
        split = (inputs + 2) * HIDDEN
        self._hidden, self._experts, self._by_hidden, self._by_experts = (
            part.reshape(-1, units)
            for whole in (self.weights, self._gradient)
            for part, units in ((whole[:split], HIDDEN), (whole[split:], EXPERTS))
        )

        self._decay = np.full(len(weights), _DECAY, f32)
        self._decay[split:].reshape(-1, EXPERTS)[[inputs, -1]] = 0

    @classmethod
    def new(cls, inputs: int, level: float, rng: np.random.Generator) -> "Network":
        """Make a network that is about `level` everywhere."""
        hidden = rng.normal(size=(inputs + 2, HIDDEN)) / math.sqrt(inputs)
        experts = rng.normal(size=(inputs + HIDDEN + 2, EXPERTS)) * _FIRST_EXPERTS
        hidden[-2], hidden[-1], experts[inputs], experts[-1] = (
            0,
            rng.normal(size=HIDDEN) * _FIRST_BIASES,
            0,
            level - math.log(EXPERTS),
        )
        return cls(inputs, np.append(hidden, experts))

    def update(self, rows: Array, targets: Array, rate: float, roughly: bool, favour: Array | float = 1.0) -> None:
        """Take one step towards the `targets` of some rows. Each has the inputs and the sum of their squares.

        A row that was drawn `favour` times as often as others counts so many times less.
        """
        reads = rows.shape[1]
        raised = np.maximum(rows @ self._hidden[:-1] + (self._hidden[-1] + 1), 0)
        slope = np.minimum(raised, 2) / 2
        units = slope * (slope - 2) + raised
        experts = self._experts[:reads].T @ rows.T + self._experts[reads:-1].T @ units.T + self._experts[-1][:, None]
        largest = experts.max(axis=0)
        shares = np.exp(np.maximum(experts - largest, -30))
        total = shares.sum(axis=0)
        ratio = targets * (1 + np.exp(np.minimum(-largest, 700), dtype=float) / total) / CEILING
        # The gamma deviance fits the mean of the targets. Least squares on their logarithms would fit less, but is
        # far quicker from a poor start.
        pull = np.clip(-np.log(ratio), -2, 2) if roughly else np.maximum((1 - ratio) / favour, 1 - _STEEPEST)
        shares *= (pull / total / len(rows)).astype(f32)
        through = (shares.T @ self._experts[reads:-1].T) * slope
        self._by_experts[:reads], self._by_experts[reads:-1] = (shares @ rows).T, (shares @ units).T
        self._by_experts[-1] = shares.sum(axis=1)
        self._by_hidden[:-1], self._by_hidden[-1] = rows.T @ through, through.sum(axis=0)
        self._updates += 1
        self._mean += _MOMENTUM * (self._gradient - self._mean)
        self._square += _SMOOTHING * (self._gradient**2 - self._square)
        step = rate * math.sqrt(1 - (1 - _SMOOTHING) ** self._updates) / (1 - (1 - _MOMENTUM) ** self._updates)
        self.weights -= rate * self._decay * self.weights
        self.weights -= step * self._mean / (np.sqrt(self._square) + 1e-5)


class FitSettings(NamedTuple):
    """All that a fit needs beside the frames."""

    geometry: Geometry
    projection: Array
    basin: Array  # features
    basin_time: Array
    floor: float  # of the committor; without one, its logarithm would run off to −∞
    sweeps: int
    weights: Array | None  # of an earlier fit, to go on from
    episodes: bool  # only the deadline ends a path, and never the basin


def input_rows(fit: Fit, features: Array, time: Array) -> Array:
    """Compute what the first layer of a fit reads: its inputs, and the sum of their squares."""
    inputs = projected(offsets_from(np.array(fit.centres), np.array(fit.wraps), fit.period, features, time), fit.matrix)
    return np.column_stack([inputs, (inputs**2).sum(axis=1)]).astype(f32)


def train(frames: LinkedFrames, settings: FitSettings, key: int) -> Array:
    """Fit the network to the frames, and return its weights."""
    rng, parents, size = np.random.default_rng(key), np.flatnonzero(frames.trials > 0), settings.projection.shape[-1]
    if settings.weights is None:
        network, rough_sweeps = Network.new(size, math.log(settings.floor) / 2, rng), _ROUGH_SWEEPS
    else:
        network, rough_sweeps = Network(size, settings.weights), 0
    rows = input_rows(as_fit(settings, network.weights), frames.features[parents], frames.time[parents])
    # With several threads, sums could be taken in another order.
    with threadpool_limits(1):
        for sweep in range(settings.sweeps):
            if roughly := sweep < rough_sweeps:
                targets = targets_of(frames, frames.guess, 0.0, settings.floor)[parents]
                favour = np.ones(len(parents))
            else:
                fit = as_fit(settings, network.weights)
                typical = float(committor_from(np.quantile(fit(settings.basin, settings.basin_time), _BASIN_SHARE)))
                fitted = committor_from(fit(frames.features, frames.time))
                committor = np.minimum(fitted, _MOST_IMPORTANT * frames.guess)
                targets = targets_of(frames, committor, 0.0 if settings.episodes else typical, settings.floor)[parents]
                favour = np.fmax(targets / np.maximum(fitted[parents], targets / _MOST_FAVOURED), 1.0)
            # The rate falls to 0 over the second half, which averages out the noise.
            rate = _ROUGH_RATE if roughly else _RATE * min(1, 2.2 * (1 - sweep / settings.sweeps))
            for chosen in rng.choice(len(parents), size=(UPDATES, BATCH), p=favour / favour.sum()):
                network.update(rows[chosen], targets[chosen], rate, roughly, favour[chosen])
    return network.weights.astype(float)


def is_trainable(fit: Fit) -> bool:
    """Whether a fit has the layers of a `Network`."""
    return fit.layers[1:] == (HIDDEN, 0, EXPERTS)


def as_fit(settings: FitSettings, weights: Array) -> Fit:
    return settings.geometry.fit(settings.projection, HIDDEN, EXPERTS, weights)
