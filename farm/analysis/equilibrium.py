"""The free energy from a forward run alone, which never sees the trajectories that were last in B.

With detailed balance, those last in A have the density ρ_eq (1 − q), where q is the committor. If the coordinate
decides q, the share of a bin's time that goes on to B is q, and that gives ρ_eq.
"""

from typing import NamedTuple

import numpy as np

from farm.adaptation.effort import effort_of
from farm.analysis.grid import Grid
from farm.analysis.stationary import Side
from farm.analysis.tasks import FarmedModel, fire_shots
from farm.analysis.visits import Coordinate, coordinates_of
from farm.analysis.weighted import BARRIER, effective_number, family_mean
from farm.arrays import Array
from farm.kernels import streams
from farm.notices import Notice, notice
from farm.records import Design

_NEGLIGIBLE = 0.05  # of a bin's time that goes on to B; the free energy is then right to about that, whatever else
_FEWEST_RETURNS = 8  # families, with which the share that goes back is known to about a third
_BARRIER = 0.2, 0.8  # the committors at which it is tested
_MOST_VARIANCE = 0.02  # † of the committor within a bin there; that shifts the free energy by 0.1 kT at the top
_MOST_SHORTFALL = 0.15  # in kT, from a committor that changes across one bin
_SHOTS, _FEWEST_SHOT = 12, 8  # from each state, and the states that the test needs
_STATES_PER_TRIAL = 0.2  # of the trials of a stage, as the states that are shot from


class Lacking(NamedTuple):
    """In each bin, the logarithm of all the time over the time since A, with its error. NaN where it is unknown."""

    logarithm: Array
    error: Array
    warnings: list[Notice]


def _variance_in_bins(farmed: FarmedModel, design: Design, states: Array, expected: Array) -> float:
    """Find the least variance of the committors of some states about their `expected` ones that shots allow."""
    keys = streams.key(design.seed, streams.Use.ANALYSIS, BARRIER, np.arange(len(states)))
    failures, successes, _ = fire_shots(farmed, states, keys, _SHOTS, design.trial_bounds(design.stages - 1)).T
    shots = np.maximum(failures + successes, 2)
    found = successes / shots
    excess = (found - expected) ** 2 - found * (1 - found) / (shots - 1)
    return float(excess.mean() - excess.std() / np.sqrt(len(excess)))


def _why_not_decided(
    farmed: FarmedModel, side: Side, design: Design, grid: Grid, coordinate: Coordinate, committor: Array
) -> str:
    """Say why the coordinate does not decide the `committor` of each cell, or return "" if it does."""
    model = farmed.model
    if len(grid.edges) > 1 and model.plain(model.start).size > len(grid.edges):
        return "that can be corrected only along one coordinate"
    states = np.concatenate(side.met)
    if len(grid.edges) > 1:
        expected = np.append(committor, np.nan)[grid.cell(coordinates_of(model, coordinate, states))]
    else:
        middles, known = (grid.edges[0][1:] + grid.edges[0][:-1]) / 2, np.isfinite(committor)
        expected = np.interp(coordinates_of(model, coordinate, states)[0], middles[known], committor[known])
    on_barrier = np.flatnonzero((_BARRIER[0] < expected) & (expected < _BARRIER[1]))
    if len(on_barrier) < _FEWEST_SHOT:
        return "too few trajectories were seen on the barrier to correct that. Raise `trials`, or use narrower bins"
    most = min(round(_STATES_PER_TRIAL * effort_of(model, design).stationary_trials), 256)
    chosen = on_barrier[:: -(-len(on_barrier) // most)]
    if _variance_in_bins(farmed, design, states[chosen], expected[chosen]) > _MOST_VARIANCE:
        return (
            "that cannot be corrected, since states in one bin differ in their chance of reaching B. There is inertia, "
            "or a slow variable, or the bins are too wide"
        )
    return ""


def lacking_time(
    farmed: FarmedModel, side: Side, design: Design, grid: Grid, coordinate: Coordinate, equilibrium: bool | None
) -> Lacking:
    """Find how much time a forward run lacks in each bin. `equilibrium` says if detailed balance holds, if known."""
    returning, error = (each[:-1] for each in family_mean(side.returning, side.parts))
    lacks, warnings = returning < 1 - _NEGLIGIBLE, []
    with np.errstate(all="ignore"):
        logarithm, error = -np.log(returning), np.where(returning < 1, error / returning, 0.0)
    unknown = lacks & ~(effective_number(side.returning)[:-1] >= _FEWEST_RETURNS)
    reason = "too few trajectories came back from there to correct that"
    if len(grid.edges) == 1 and len(logarithm) > 1 and not (np.diff(grid.edges[0]) == 1).all():
        # The correction is an average over the bin, and falls short by its variance there.
        finite = np.where(np.isfinite(logarithm), logarithm, np.nan)
        rise, before = abs(np.gradient(finite)), abs(np.diff(finite, prepend=np.nan, append=np.nan))
        shortfall = np.where(np.isnan(rise), np.fmin(before[:-1], before[1:]), rise) ** 2 / 12
        if (too_wide := lacks & ~unknown & ~(shortfall <= _MOST_SHORTFALL)).any():
            unknown, reason = unknown | too_wide, f"{reason}, or the bins are too wide"
        error = np.hypot(error, np.where(lacks, shortfall, 0.0))
    if lacks.any():
        if equilibrium is False:
            why_not = "that can be corrected only with detailed balance. If your model has that, give equilibrium=True"
        else:
            why_not = _why_not_decided(farmed, side, design, grid, coordinate, 1 - returning)
        if why_not:
            unknown, reason = lacks, why_not
        elif equilibrium is None:
            warnings.append(notice("equilibrium_assumed"))
    if unknown.any():
        warnings.append(notice("free_energy_unknown", bins=int(unknown.sum()), reason=reason))
    logarithm, error = (np.where(unknown, np.nan, each).reshape(grid.shape) for each in (logarithm, error))
    return Lacking(logarithm, error, warnings)
