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
    found = {"Parameters": subject.parameters}
    if subject.has_order:
        found["Given order parameter λ" if subject.design.learned else "Order parameter λ"] = (
            subject.order_in_words or _CODE
        )
    if subject.has_a:
        found["State A, where trials fail" if subject.design.deadline else "Initial state A"] = subject.a() or _CODE
    found["Final state B"] = listed(subject.products, "or") if subject.products else subject.b() or _CODE
    return {name: text for name, text in found.items() if text}


def _figures(subject: Subject, result: xr.Dataset, mechanism: dict[str, Any]) -> dict[str, str]:
    design, unit, found = subject.design, f" {subject.time_unit}" if subject.time_unit else "", {}
    if "volume" in result:
        found["Rate per volume"] = measured(result.rate_per_volume, result.rate_per_volume_error)
    if not design.deadline and (rate := float(result.rate)) > 0:
        found["Mean waiting time, 1/rate"] = measured(1 / rate, float(result.rate_error) / rate / rate) + unit
    if "duration" in mechanism:
        origin = "the start" if design.without_a else "the first interface"
        found[f"Mean time of a path from {origin} to B"] = mechanism["duration"] + unit
    found |= mechanism.get("critical", {})
    if not design.without_a:
        name, scale = (
            ("Crossings of the first interface by the deadline", design.deadline)
            if design.deadline
            else ("Flux through the first interface", 1.0)
        )
        found[name] = measured(scale * result.flux, scale * result.flux_error)
        found["Probability that a crossing goes on to B"] = measured(result.p_b, result.p_b_error)
    found["Total cost"] = subject.steps(int(result.steps))
    return {name: value for name, value in found.items() if value != "–"}


def _verdict(result: xr.Dataset, doubts: list[str]) -> dict[str, Any]:
    """`doubts` are the warnings that make the result unreliable."""
    reasons = doubts
    if result.reliable:
        reasons = [
            f"No check gave reason to doubt the interval. It rests on about {whole(result.families[-1])} independent "
            f"families of paths, and {FEW_FAMILIES} are needed."
        ]
    return {
        "verdict": "Reliable" + " so far" * (not result.complete) if result.reliable else "Not reliable",
        "reliable": result.reliable,
        "reasons": reasons,
        "order_check": result.order_check if result.order_check not in result.warnings else None,
        "warnings": [each for each in result.warnings if each not in doubts],
    }


def headline(
    subject: Subject, result: xr.Dataset, doubts: list[str], state: str, mechanism: dict[str, Any]
) -> dict[str, Any]:
    design, blocks = subject.design, result.sizes["block"]
    name, label = "rate", f"Rate, per {subject.time_unit or 'unit of the model’s time'}"
    if design.deadline:
        name, label = "probability", "Probability"
    facts = [METHODS[design.method].title, f"seed {result.seed}", state]
    found = {
        "model": subject.name,
        "question": subject.question,
        "definitions": _definitions(subject),
        "label": label,
        "quantity": name,
    }
    if not blocks:
        return found | {"facts": facts, "rate": "Not known yet", "warnings": result.warnings}
    if METHODS[design.method].fires_trials:
        facts.insert(
            1, counted(int(result.block_points.sum()), "starting point") + f" in {blocks:,} blocks" * (blocks > 1)
        )
    low, high = result[f"{name}_interval"].values
    return (
        found
        | _verdict(result, doubts)
        | {
            "facts": facts,
            "rate": measured(result[name], result[f"{name}_error"]) if result.rate > 0 else "No path reached B",
            "interval": span(low, high) if math.isfinite(low) else None,
            "figures": _figures(subject, result, mechanism),
            "products": product_rows(result, typeset=True),
            "gain": number(result.learning_gain, ".2g") if result.learning_gain > 0 else None,
        }
    )
