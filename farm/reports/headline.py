"""The top of a report: the question, the answer, and whether it can be trusted."""

import math
from typing import Any

import xarray as xr

from farm.methods.table import METHODS
from farm.reports.subject import Subject
from farm.reports.words import counted, listed, measured, span, whole
from farm.results.diagnostics import FEW_FAMILIES
from farm.results.digits import number, product_rows

_CODE = "given as code"


def _definitions(subject: Subject) -> dict[str, str]:
    """Tabulate what defines the question: the parameters, λ, A and B."""
    rows, design = {"Parameters": subject.parameters}, subject.design
    if subject.has_order:
        rows["Given order parameter λ" if design.learned else "Order parameter λ"] = subject.order_in_words or _CODE
    if subject.has_a:
        rows["State A, where trials fail" if design.deadline else "Initial state A"] = subject.a() or _CODE
    rows["Final state B"] = listed(subject.products, "or") if subject.products else subject.b() or _CODE
    return {name: text for name, text in rows.items() if text}


def _figures(subject: Subject, result: xr.Dataset, mechanism: dict[str, Any]) -> dict[str, str]:
    """Tabulate the numbers that stand under the rate, such as the waiting time, the flux and the cost."""
    design, unit, rows = subject.design, f" {subject.time_unit}" if subject.time_unit else "", {}
    if "volume" in result:
        rows["Rate per volume"] = measured(result.rate_per_volume, result.rate_per_volume_error)
    if not design.deadline and (rate := float(result.rate)) > 0:
        rows["Mean waiting time, 1/rate"] = measured(1 / rate, float(result.rate_error) / rate / rate) + unit
    if "duration" in mechanism:
        origin = "the start" if design.without_a else "the first interface"
        rows[f"Mean time of a path from {origin} to B"] = mechanism["duration"] + unit
    rows |= mechanism.get("critical", {})
    if not design.without_a:
        name, scale = "Flux through the first interface", 1.0
        if design.deadline:
            name, scale = "Crossings of the first interface by the deadline", design.deadline
        rows[name] = measured(scale * result.flux, scale * result.flux_error)
        rows["Probability that a crossing goes on to B"] = measured(result.p_b, result.p_b_error)
    rows["Total cost"] = subject.steps(int(result.steps))
    return {name: value for name, value in rows.items() if value != "–"}


def _verdict(result: xr.Dataset, doubts: list[str]) -> dict[str, Any]:
    """Say whether the result is reliable, and why. `doubts` are the warnings that make it unreliable."""
    verdict, reasons = "Not reliable", doubts
    if result.reliable:
        verdict = "Reliable" if result.complete else "Reliable so far"
        reasons = [
            f"No check gave reason to doubt the interval. It rests on about {whole(result.families[-1])} independent "
            f"families of paths, and {FEW_FAMILIES} are needed."
        ]
    return {
        "verdict": verdict,
        "reliable": result.reliable,
        "reasons": reasons,
        "order_check": result.order_check if result.order_check not in result.warnings else None,
        "warnings": [text for text in result.warnings if text not in doubts],
    }


def headline(
    subject: Subject, result: xr.Dataset, doubts: list[str], state: str, mechanism: dict[str, Any]
) -> dict[str, Any]:
    design, blocks = subject.design, result.sizes["block"]
    name, label = "rate", f"Rate, per {subject.time_unit or 'unit of the model’s time'}"
    if design.deadline:
        name, label = "probability", "Probability"
    facts = [METHODS[design.method].title, f"seed {result.seed}", state]
    top: dict[str, Any] = {"model": subject.name, "question": subject.question, "definitions": _definitions(subject)}
    top |= {"label": label, "quantity": name, "facts": facts}
    if not blocks:
        return top | {"rate": "Not known yet", "warnings": result.warnings}
    if METHODS[design.method].fires_trials:
        points = counted(int(result.block_points.sum()), "starting point")
        facts.insert(1, f"{points} in {blocks:,} blocks" if blocks > 1 else points)
    low, high = result[f"{name}_interval"].values
    top |= _verdict(result, doubts)
    return top | {
        "rate": measured(result[name], result[f"{name}_error"]) if result.rate > 0 else "No path reached B",
        "interval": span(low, high) if math.isfinite(low) else None,
        "figures": _figures(subject, result, mechanism),
        "products": product_rows(result, typeset=True),
        "gain": number(result.learning_gain, ".2g") if result.learning_gain > 0 else None,
    }
