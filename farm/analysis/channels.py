"""The channels of a transition: groups of paths that cross one interface far from each other."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from farm.analysis.weighted import family_mean
from farm.arrays import Array

_LEAST_SHARE = 0.02
_DEEPEST_SADDLE = 0.3  # of the density between two groups, over that of the lesser
_BINS = 200


class Channel(NamedTuple):
    share: float
    error: float
    place: Array  # the mean of the features where its paths cross


def _split_at_gaps(points: Array, weight: Array) -> Array:
    """Label points, in units of the noise, by group. Cuts lie where their density on the main axis nearly vanishes."""
    centred = points - weight @ points
    along = centred @ np.linalg.eigh((centred.T * weight) @ centred)[1][:, -1]
    grid, width = np.linspace(along.min(), along.max(), _BINS), max(0.8, 0.15 * math.sqrt(weight @ along**2))
    density = np.exp(-0.5 * ((grid[:, None] - along) / width) ** 2) @ weight
    lesser = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    lowest = (density <= np.roll(density, 1)) & (density < np.roll(density, -1)) & (density < _DEEPEST_SADDLE * lesser)
    cuts, passed = list[float](), 0.0
    for cut in grid[lowest]:
        if passed + _LEAST_SHARE <= (below := weight[along < cut].sum()) <= 1 - _LEAST_SHARE:
            cuts, passed = [*cuts, cut], below
    return np.asarray(np.searchsorted(cuts, along))


def channels(paths: xr.Dataset, features: Array, noise: Array) -> list[Channel]:
    """List the channels, largest first, where paths are most evenly split. `features` is (path, interface, feature)."""
    weight = paths.weight.values / paths.weight.values.sum()
    family = np.unique(paths.family.values, return_inverse=True)[1]
    unit = np.maximum(noise, 1e-300)
    splits = [_split_at_gaps(features[:, level] / unit, weight) for level in range(features.shape[1] - 1)]
    level = int(np.argmin([(np.bincount(group, weight) ** 2).sum().round(9) for group in splits]))
    bundles = []
    for number in np.unique(splits[level]):
        own = weight * (splits[level] == number)
        share, error = family_mean(np.bincount(family, own), np.bincount(family, weight))
        bundles.append(Channel(float(share), float(error), own @ features[:, level] / own.sum()))
    return sorted(bundles, key=lambda channel: -channel.share)
