"""The arrivals in B by product, by time and by phase: the variables that only some results have."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.clock import LATE
from farm.methods.common.outcomes import PHASES, Columns
from farm.notices import Notice, notice
from farm.records import Design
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
    coordinates = {
        "product": np.array(design.products, dtype=object),
        "reaction": np.array(design.forced, dtype=object),
        "time": np.array(design.times),
        "phase": (np.arange(PHASES if design.period else 0) + 0.5) / PHASES,
    }
    return {name: values for name, values in coordinates.items() if len(values)}


def _pooled_outcomes(summary: Summary) -> Summary:
    """Sum the outcomes' amounts over all blocks. As in `pooling.pooled`, many blocks each count as one family."""
    total = summary["outcome_total"]
    if len(total) < pooling.MANY_BLOCKS:
        return {name.removeprefix("outcome_"): each.sum(axis=0) for name, each in summary.items() if "outcome_" in name}
    time, arrived = summary["total"][:, [TIME]], summary["total"][:, [-1]]
    factors = {"total": 1, "squares": total, "with_time": time, "with_all": arrived, "arrival_squares": total}
    return {name: (total * factor).sum(axis=0) for name, factor in factors.items()}


def _outcome_ratio(own: Summary, whole: Summary, over: int, products: Array, widen: float) -> Ratio:
    """Divide each outcome's amount by column `over` of the `whole` run's, with the family error times `widen`.

    `products` are the sums, over families, of the one amount times the other.
    """
    top, bottom = own["total"], whole["total"][over]
    variance = own["squares"] / top**2 - 2 * products / top / bottom + whole["squares"][over] / bottom**2
    families = top**2 / own["arrival_squares"]
    degrees_of_freedom = pooling.degrees_of_freedom_of(families)
    spread = widen * np.sqrt(np.maximum(variance, 0) * families / degrees_of_freedom)
    return Ratio(top / bottom, spread, degrees_of_freedom)


def _unseen_rate(values: dict[str, Any], summary: Summary) -> float:
    """Bound the rate into a product that no path reached. It may branch off anywhere, however λ is chosen."""
    fired = values["fired"] if summary["failure_steps"].any() or summary["success_steps"].any() else np.inf
    least_seen = np.nansum(values["p_reach"][:-1] / np.maximum(fired, 1)) + 1 / values["crossings"]
    return float(_NONE_SEEN * values["flux"] * least_seen)


def _by_product(values: dict[str, Any], design: Design, share: Ratio, rate: Ratio, bound: float) -> dict[str, Any]:
    """Compute each product's share and rate, and warn of those that few paths or none reached."""
    seen, warnings = share.value > 0, []
    value = np.where(seen, share.value, np.nan)
    rate = rate._replace(value=value * values["rate"])
    interval = np.where(seen[:, None], rate.interval(), [0.0, bound])
    # Where one product has all the arrivals, its share has no scatter, yet the next family could have gone elsewhere.
    error = np.maximum(value * share.relative_error, (seen.sum() == 1) / values["families"][-1]) * (len(seen) > 1)
    for name, reached, families in zip(design.products, seen, np.nan_to_num(rate.degrees_of_freedom) + 1, strict=True):
        if not reached and values["rate"] > 0:
            most = min(_NONE_SEEN / values["families"][-1], 1)
            warnings.append(notice("product_unseen", name=name, bound=bound, share=most))
        elif reached and families < FEW_FAMILIES <= values["families"][-1]:
            warnings.append(notice("product_few_families", name=name, families=families, more=values["more"]))
    return {
        "product_share": value,
        "product_share_error": error,
        "product_rate": rate.value,
        "product_rate_error": rate.error,
        "product_rate_interval": interval,
        "outcome_warnings": warnings,
    }


def _by_deadline(values: dict[str, Any], design: Design, deadline: float, share: Ratio, rate: Ratio) -> dict[str, Any]:
    """Compute the probability of having reached B by each time up to the deadline."""
    # The last column has all the arrivals, and so may earlier ones.
    known = (rate.degrees_of_freedom >= _FEWEST_FOR_A_TIME - 1) | (share.value == share.value[-1])
    curve = np.where(known, np.minimum(share.value * values["rate"] * deadline, 1), np.nan)[:-1]
    error, at_once = curve * rate.relative_error[:-1], np.array(design.times) * LATE < (design.time_step or 1e-300)
    return {
        "probability_by_time": np.where(at_once, 0.0, curve),
        "probability_by_time_error": np.where(at_once, 0.0, error),
        "interface_speed": design.speed,
    }


def _by_phase(values: dict[str, Any], share: Ratio, rate: Ratio) -> dict[str, Any]:
    """Compute the rate of arrivals in each part of the period, and its error."""
    value, one_family = share.value * values["rate"] * PHASES, values["rate"] * PHASES / values["families"][-1]
    # A part that few families reached may lack one of the usual weight, whatever its own scatter says.
    error = value * rate.relative_error
    error = np.where(rate.degrees_of_freedom >= _FEWEST_FOR_A_TIME - 1, error, np.fmax(error, one_family))
    return {"rate_by_phase": value, "rate_by_phase_error": error}


def _by_reaction(values: dict[str, Any], share: Ratio) -> dict[str, Any]:
    """Compute the share of the rate that went through each forced reaction, and its error."""
    value, error = np.minimum(share.value[::2], 1), share.error[::2]  # rounding may give a little more
    # Where all arrivals agree there is no scatter, yet the next family could have come another way.
    agreed = (value == 0) | (share.value[1::2] == 0) | np.isnan(error)
    return {"forced_share": value, "forced_share_error": np.where(agreed, 1 / values["families"][-1], error)}


def outcomes(values: dict[str, Any], summary: Summary, design: Design) -> dict[str, Any]:
    """Compute the variables by product, time and phase from the usual `values`. Warnings are `outcome_warnings`."""
    columns = Columns.of(design)
    more: dict[str, Any] = {}
    with np.errstate(all="ignore"):
        plain_time = summary["total"][:, TIME].sum()
        more["unseen_rate"] = _NONE_SEEN / plain_time if design.steady else _unseen_rate(values, summary)
    if time := design.time_per_start:
        more |= {
            "probability": np.minimum(values["rate"] * time, 1),
            "probability_error": values["rate_error"] * time,
            "probability_interval": np.minimum(values["rate_interval"] * time, 1),
        }
    if not columns.size:
        return more
    with np.errstate(all="ignore"):
        own, whole, widen = _pooled_outcomes(summary), pooling.pooled(summary), scatter_ratio(summary)
        shares = _outcome_ratio(own, whole, -1, own["with_all"], widen)
        rates = _outcome_ratio(own, whole, TIME, own["with_time"], widen)
        product, by_time, phase, forced = (
            [Ratio(*(part[kind] for part in of)) for of in (shares, rates)] for kind in columns
        )
        if design.products:
            more |= _by_product(values, design, product[0], product[1], _unseen_rate(values, summary))
        if design.deadline:
            more |= _by_deadline(values, design, design.deadline, *by_time)
        if design.period:
            more |= _by_phase(values, *phase)
        if design.forced:
            more |= _by_reaction(values, forced[0])
    return more


def too_early(values: dict[str, Any], asked: list[float] | None) -> Iterator[Notice]:
    """Warn if a time that the user `asked` for has no probability, because too few paths had arrived by then."""
    if asked and values["rate"] > 0 and (missing := np.isnan(values["probability_by_time"])).any():
        yield notice("early_times_unseen", time=np.array(asked)[missing].max())
