"""Plots of the Dataset that `farm.run` returns."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from farm.plots import drawing
from farm.plots.drawing import BAND, BLUE, GREY, ORANGE, axis_for, label, log_band, order_name, spaced, styled
from farm.results.diagnostics import FEW_FAMILIES
from farm.results.pooling import measured_variance

_SOURCE = "farm.run or farm.open"


def crossing_probability(result: xr.Dataset, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw P(λ | λ₀), the probability that a crossing of the first interface gets as far as λ.

    There is a point at each interface, and a band for the 95% interval. The curve falls on the way up the barrier, and
    levels off beyond its top. Its last value is the result's `p_b`.

    Args:
        result: The Dataset that `farm.run` or `farm.open` returns for one run.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords, such as `color` or `label`, go to matplotlib's `plot`.

    Returns:
        The axis that was drawn on.

    Example:
        >>> result = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.5, -0.3], points=200, seed=1)
        >>> ax = farm.plots.crossing_probability(result, color="black")
        >>> ax.figure.savefig("crossing.png")
    """
    ax = axis_for(ax, result, "p_reach", _SOURCE)
    log_band(ax, levels := spaced(result.interfaces), result.p_reach.values, result.p_reach_error.values, **style)
    ax.update_datalim([(level, 1.0) for level in levels])
    ax.autoscale_view()
    drawing.name_regions(ax, result.interfaces.values)
    drawing.add_given_order(ax, result)
    return label(ax, order_name(result), "P(λ | λ₀)")


def stage_shares(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw each stage's share of the cost beside its share of the predicted variance.

    In an efficient run the two bars of a stage are about as high. A stage with much more of the variance than of the
    cost needs more trials, or another interface. The first bar is the cost of the basin run.

    Args:
        result: The Dataset that `farm.run` or `farm.open` returns for one run.
        ax: The matplotlib axis to draw on. The default is the current one.

    Returns:
        The axis that was drawn on.

    Example:
        >>> result = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.5, -0.3], points=200, seed=1)
        >>> ax = farm.plots.stage_shares(result)
    """
    ax = axis_for(ax, result, "cost_share", _SOURCE)
    cost, variance, stages = result.cost_share.values, result.variance_share.values, result.stage.values
    if not np.isfinite(cost).any():
        return drawing.write_in_middle(ax, "No trials were fired")
    basin = -max(1.3, len(stages) / 7)
    ax.bar(basin, 1 - np.nansum(cost), 0.4 * max(1, len(stages) / 10), color=BLUE)
    ax.bar(stages - 0.2, cost, 0.4, color=BLUE, label="cost")
    ax.bar(stages + 0.2, variance, 0.4, color=ORANGE, label="variance")
    ticks = [int(tick) for tick in MaxNLocator(8, integer=True).tick_values(0, len(stages)) if 0 <= tick < len(stages)]
    ax.set_xticks([basin, *ticks], ["basin", *map(str, ticks)])
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=None))
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97))
    return label(ax, "stage", "share")


def efficiency(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the measured cost, variance and efficiency, each divided by its prediction, with 95% bars.

    The cost C is the number of steps per starting point, and the variance V is the squared relative error of P_B times
    the number of points. The efficiency is E = 1/(CV). The prediction takes the stages to be independent, so a variance
    far above 1 shows that they are not. With fewer than 100 blocks, V is the result's `family_variance`.

    Args:
        result: The Dataset that `farm.run` or `farm.open` returns for one run.
        ax: The matplotlib axis to draw on. The default is the current one.

    Returns:
        The axis that was drawn on.

    Example:
        >>> result = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.5, -0.3], points=200, seed=1)
        >>> ax = farm.plots.efficiency(result)
    """
    ax = axis_for(ax, result, "predicted_efficiency", _SOURCE)
    cost, (variance, variance_error, _) = float(result.cost), map(float, measured_variance(result))
    if not (result.predicted_efficiency > 0 and variance > 0):
        return drawing.write_in_middle(ax, "This run has no prediction")
    spreads = np.array([float(result.cost_error) / cost, variance_error / variance])
    spreads = np.append(spreads, np.hypot(np.nan_to_num(spreads[0]), spreads[1]))
    measured = np.array([cost, variance, 1 / (cost * variance)])
    predicted = np.array([result[f"predicted_{name}"] for name in ("cost", "variance", "efficiency")])
    ratio, reach = measured / predicted, np.exp(BAND * np.minimum(np.nan_to_num(spreads), 2))
    ax.axhline(1, color=GREY, linewidth=1, linestyle="--")
    ax.errorbar(range(3), ratio, [ratio - ratio / reach, ratio * reach - ratio], fmt="o", color=BLUE, capsize=4)
    names = "cost C", "variance V", "efficiency E"
    ax.set_xticks(range(3), [f"{a}\n{b:.3g}\n({c:.3g})" for a, b, c in zip(names, measured, predicted, strict=True)])
    ax.set_xlim(-0.5, 2.5)
    drawing.from_zero(ax, max(2, 1.1 * (ratio * reach).max()))
    return label(ax, "measured (predicted)", "measured / predicted")


def families(result: xr.Dataset, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the effective number of families that get to each interface.

    A family is a part of the basin run with all the trials that descend from it. The error bar comes from the scatter
    between families, so it is unsure if the curve ends below the dashed line, at 10.

    Args:
        result: The Dataset that `farm.run` or `farm.open` returns for one run.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords, such as `color` or `label`, go to matplotlib's `plot`.

    Returns:
        The axis that was drawn on.

    Example:
        >>> result = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.5, -0.3], points=200, seed=1)
        >>> ax = farm.plots.families(result)
    """
    ax = axis_for(ax, result, "p_reach", _SOURCE)
    count = result.families.values
    log_band(ax, spaced(result.interfaces), count, np.zeros(len(count)), **style)
    drawing.name_regions(ax, result.interfaces.values)
    ax.axhline(FEW_FAMILIES, color=ORANGE, linewidth=1, linestyle="--")
    ax.set_ylim(0.9, 2 * np.nanmax([*count, 50]))
    drawing.add_given_order(ax, result)
    return label(ax, order_name(result), "independent families")


def probability_by_time(result: xr.Dataset, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the probability of having reached B by each time up to the deadline, with its 95% band.

    The curve begins at the first time by which enough paths had arrived to measure it.

    Args:
        result: The Dataset of a run that had a `deadline`.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords, such as `color` or `label`, go to matplotlib's `plot`.

    Returns:
        The axis that was drawn on.

    Example:
        >>> result = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.5, -0.3], deadline=20, points=200, seed=1)
        >>> ax = farm.plots.probability_by_time(result)
    """
    ax = axis_for(ax, result, "probability_by_time", "farm.run with a deadline")
    probability, error = result.probability_by_time.values, result.probability_by_time_error.values
    log_band(ax, result.time.values, probability, error, **style)
    ax.set_xlim(left=0)
    return label(ax, "time", "probability of having reached B")


def rate_by_phase(result: xr.Dataset, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the rate of arrivals in B in each part of the period, with 95% bars. The dashed line is their average.

    Args:
        result: The Dataset of a run that had a `period`.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords, such as `color` or `label`, go to matplotlib's `errorbar`.

    Returns:
        The axis that was drawn on.

    Example:
        >>> def drift(state, t):
        ...     return (state[0] - state[0] ** 3 + 0.1 * np.sin(2 * np.pi * t / 20),)
        >>> model = farm.SDE(drift, noise=0.3, dt=0.05, start=-1, order="x")
        >>> result = farm.run(model, interfaces=[-0.9, -0.7, -0.5], period=20, points=200, seed=1)
        >>> ax = farm.plots.rate_by_phase(result)
    """
    ax = axis_for(ax, result, "rate_by_phase", "farm.run with a period")
    style = styled(style, color=BLUE, marker="o", markersize=4)
    ax.errorbar(result.phase.values, result.rate_by_phase.values, BAND * result.rate_by_phase_error.values, **style)
    ax.axhline(float(result.rate), color=GREY, linewidth=1, linestyle="--")
    ax.set_xlim(0, 1)
    drawing.from_zero(ax)
    return label(ax, "phase, as a share of the period", "rate")
