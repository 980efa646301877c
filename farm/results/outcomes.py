"""The arrivals in B by product, by time and by phase: the variables that only some results have."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.clock import LATE
from farm.methods.common.outcomes import PHASES, Columns
from farm.notices import Notice, notice
from farm.records.design import Design
from farm.results import pooling
from farm.results.diagnostics import FEW_FAMILIES
from farm.results.estimates import scatter_ratio
from farm.results.pooling import TIME, Ratio, Summary
from farm.results.variables import OUTCOME_VARIABLES, Variable

_FEWEST_FOR_A_TIME = 5  # families
_NONE_SEEN = 3.0
"""An event that was never seen is expected fewer than so many times, with 95% confidence."""


def outcome_variables(design: Design) -> list[Variable]:
    return [each for name, variables in OUTCOME_VARIABLES.items() if getattr(design, name) for each in variables]


def outcome_coordinates(design: Design) -> dict[str, Array]:
    found = {
        "product": np.array(design.products, dtype=object),
        "time": np.array(design.times),
        "phase": (np.arange(PHASES * bool(design.period)) + 0.5) / PHASES,
    }
    return {name: values for name, values in found.items() if len(values)}


def _sums(summary: Summary) -> Summary:
    """As `pooling.pooled` does it."""
    total = summary["outcome_total"]
    if len(total) < pooling.MANY_BLOCKS:
        return {name.removeprefix("outcome_"): each.sum(axis=0) for name, each in summary.items() if "outcome_" in name}
    time, arrived = summary["total"][:, [TIME]], summary["total"][:, [-1]]
    factors = {"total": 1, "squares": total, "with_time": time, "with_all": arrived, "arrival_squares": total}
    return {name: (total * factor).sum(axis=0) for name, factor in factors.items()}


def _ratio(own: Summary, whole: Summary, over: int, products: Array, widen: float) -> Ratio:
    top, bottom = own["total"], whole["total"][over]
    variance = own["squares"] / top**2 - 2 * products / top / bottom + whole["squares"][over] / bottom**2
    families = top**2 / own["arrival_squares"]
    degrees_of_freedom = pooling.degrees_of_freedom_of(families)
    return Ratio(
        top / bottom, widen * np.sqrt(np.maximum(variance, 0) * families / degrees_of_freedom), degrees_of_freedom
    )


def _unseen_rate(found: dict[str, Any], summary: Summary) -> float:
    """The most that can go into a product that no path reached. It may branch off anywhere, however λ is chosen."""
    fired = found["fired"] if summary["failure_steps"].any() or summary["success_steps"].any() else np.inf
    each = np.nansum(found["p_reach"][:-1] / np.maximum(fired, 1)) + 1 / found["crossings"]
    return float(_NONE_SEEN * found["flux"] * each)


def _products(found: dict[str, Any], design: Design, share: Ratio, rate: Ratio, bound: float) -> dict[str, Any]:
    seen, warnings = share.value > 0, []
    value = np.where(seen, share.value, np.nan)
    rate = rate._replace(value=value * found["rate"])
    interval = np.where(seen[:, None], rate.interval(), [0.0, bound])
    # Where one product has all the arrivals, its share has no scatter, yet the next family could have gone elsewhere.
    error = np.maximum(value * share.spread, (seen.sum() == 1) / found["families"][-1]) * (len(seen) > 1)
    for name, reached, families in zip(design.products, seen, np.nan_to_num(rate.degrees_of_freedom) + 1, strict=True):
        if not reached and found["rate"] > 0:
            warnings.append(
                notice("product_unseen", name=name, bound=bound, share=min(_NONE_SEEN / found["families"][-1], 1))
            )
        elif reached and families < FEW_FAMILIES <= found["families"][-1]:
            warnings.append(notice("product_few_families", name=name, families=families))
    return {
        "product_share": value,
        "product_share_error": error,
        "product_rate": rate.value,
        "product_rate_error": rate.error,
        "product_rate_interval": interval,
        "outcome_warnings": warnings,
    }


def _by_deadline(found: dict[str, Any], design: Design, deadline: float, share: Ratio, rate: Ratio) -> dict[str, Any]:
    # The last column has all the arrivals, and so may earlier ones.
    known = (rate.degrees_of_freedom >= _FEWEST_FOR_A_TIME - 1) | (share.value == share.value[-1])
    curve = np.where(known, np.minimum(share.value * found["rate"] * deadline, 1), np.nan)[:-1]
    error, at_once = curve * rate.spread[:-1], np.array(design.times) * LATE < (design.time_step or 1e-300)
    return {
        "probability": np.minimum(found["rate"] * deadline, 1),
        "probability_error": found["rate_error"] * deadline,
        "probability_interval": np.minimum(found["rate_interval"] * deadline, 1),
        "probability_by_time": np.where(at_once, 0.0, curve),
        "probability_by_time_error": np.where(at_once, 0.0, error),
        "interface_speed": design.speed,
    }


def _by_phase(found: dict[str, Any], share: Ratio, rate: Ratio) -> dict[str, Any]:
    value, one_family = share.value * found["rate"] * PHASES, found["rate"] * PHASES / found["families"][-1]
    # A part that few families reached may lack one of the usual weight, whatever its own scatter says.
    error = np.where(
        rate.degrees_of_freedom >= _FEWEST_FOR_A_TIME - 1, value * rate.spread, np.fmax(value * rate.spread, one_family)
    )
    return {"rate_by_phase": value, "rate_by_phase_error": error}


def outcomes(found: dict[str, Any], summary: Summary, design: Design) -> dict[str, Any]:
    """Given the usual estimates. Any warnings are under `outcome_warnings`."""
    columns = Columns.of(design)
    more: dict[str, Any] = {}
    if not columns.size:
        return {}
    with np.errstate(all="ignore"):
        own, whole, widen = _sums(summary), pooling.pooled(summary), scatter_ratio(summary)
        ratios = _ratio(own, whole, -1, own["with_all"], widen), _ratio(own, whole, TIME, own["with_time"], widen)
        product, time, phase = ([Ratio(*(part[kind] for part in each)) for each in ratios] for kind in columns)
        if design.products:
            more |= _products(found, design, product[0], product[1], _unseen_rate(found, summary))
        if design.deadline:
            more |= _by_deadline(found, design, design.deadline, *time)
        if design.period:
            more |= _by_phase(found, *phase)
    return more


def too_early(found: dict[str, Any], asked: list[float] | None) -> Iterator[Notice]:
    """A warning for times that the user asked for, and that have no value."""
    if asked and found["rate"] > 0 and (missing := np.isnan(found["probability_by_time"])).any():
        last = np.array(asked)[missing].max()
        yield notice("early_times_unseen", time=last)
