"""The numbers of a report: the question, the answer, whether it can be trusted, and the table of the stages."""

import math
from typing import Any

import xarray as xr

from farm.methods.table import METHODS
from farm.records import Design
from farm.reports.subject import Subject
from farm.reports.words import counted, listed, measured, span, whole
from farm.results.diagnostics import FEW_FAMILIES
from farm.results.digits import number, product_rows, stage_name
from farm.results.nucleation import headline_rate

_CODE = "given as code"


def _definitions(subject: Subject) -> dict[str, str]:
    """Tabulate what defines the question: the parameters, λ, A and B."""
    rows, design = {"Parameters": subject.parameters}, subject.design
    if subject.has_order:
        rows["Given order parameter λ" if design.learned else "Order parameter λ"] = subject.order_in_words or _CODE
    if subject.has_a:
        rows["Initial state A" if design.steady else "State A, where trials fail"] = subject.a() or _CODE
    rows["Final state B"] = listed(subject.products, "or") if subject.products else subject.b() or _CODE
    return {name: text for name, text in rows.items() if text}


def _figures(subject: Subject, result: xr.Dataset, mechanism: dict[str, Any]) -> dict[str, str]:
    """Tabulate the numbers that stand under the rate, such as the waiting time, the flux and the cost."""
    design, unit, rows = subject.design, f" {subject.time_unit}" if subject.time_unit else "", {}
    if shown := headline_rate(result):
        name, measure, in_units = shown
        rows[f"Rate per {measure}"] = measured(result[name], result[f"{name}_error"]) + in_units
    if design.steady and (rate := float(result.rate)) > 0:
        rows["Mean waiting time, 1/rate"] = measured(1 / rate, float(result.rate_error) / rate / rate) + unit
    if "duration" in mechanism:
        origin = "the start" if design.begins_at_start else "the first interface"
        rows[f"Mean time of a path from {origin} to B"] = mechanism["duration"] + unit
    rows |= mechanism.get("critical", {})
    for index, reaction in enumerate(design.forced):
        own = result.isel(reaction=index)
        rows[f"Share through the forced reaction {reaction}"] = measured(own.forced_share, own.forced_share_error)
    if design.steady and result.unseen_rate > 0:
        rows["A direct jump to B would have gone unseen below the rate"] = number(result.unseen_rate, ".1g")
    if not design.begins_at_start:
        name, scale = "Flux through the first interface", 1.0
        if design.deadline:
            name, scale = "Crossings of the first interface by the deadline", design.deadline
        rows[name] = measured(scale * result.flux, scale * result.flux_error)
        rows["Probability that a crossing goes on to B"] = measured(result.p_b, result.p_b_error)
    rows["Total cost"] = subject.steps(int(result.steps))
    return {name: value for name, value in rows.items() if value != "–"}


def _figures_so_far(subject: Subject, result: xr.Dataset) -> dict[str, str]:
    rows = {}
    if result.flux > 0 and subject.design.steady:
        rows["Flux through the first interface"] = measured(result.flux, result.flux_error)
    if (last := int(result.p_reach.count()) - 1) > 0:
        name = f"Probability of getting from the first interface to interface {last}"
        rows[name] = measured(result.p_reach[last], result.p_reach_error[last])
    return rows | {"Cost so far": subject.steps(int(result.steps))}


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
    if not design.steady:
        name, label = "probability", "Probability"
    facts = [METHODS[design.method].title, f"seed {result.seed}", state]
    top: dict[str, Any] = {"model": subject.name, "question": subject.question, "definitions": _definitions(subject)}
    top |= {"label": label, "quantity": name, "facts": facts}
    if not blocks:
        return top | {"rate": "Not known yet", "warnings": result.warnings, "figures": _figures_so_far(subject, result)}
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


def _stage_row(design: Design, stage: int, p: str, trials: Any, successes: Any) -> dict[str, str]:
    gap = stage_name(design.interfaces, stage).replace("-", "−")
    gap = gap.replace("A", "start") if design.begins_at_start else gap
    began, passed = ("trials", "successes") if METHODS[design.method].fires_trials else ("began", "got through")
    levels = "learned λ" if design.learned else "λ"
    return {"stage": str(stage), levels: gap, "probability": p, began: whole(trials), passed: whole(successes)}


def _legend(design: Design, with_given_order: bool) -> str:
    """Explain the columns of the table of stages."""
    method = METHODS[design.method]
    text = "A stage goes from one interface to the next, and its probability is that of getting there. "
    text += method.legend
    if design.pruning and method.fires_trials:
        text += "A success that was spared by pruning counts for those that were not. "
    if design.speed:
        text += "The interfaces move towards B, and the table has their values at the deadline. "
    text += "The families are those that reach the end of the stage."
    return f"{text} The given λ is its mean on the paths at the start of the stage." if with_given_order else text


def stages(result: xr.Dataset, design: Design) -> dict[str, Any]:
    with_given_order = design.learned and bool(result.given_order.notnull().any())
    columns = zip(*(result[name].values for name in ("fired", "successes", "p", "p_error")), strict=True)
    rows = [
        _stage_row(design, stage, measured(p, error), trials, successes)
        | {"families": whole(result.families.values[stage + 1])}
        | ({"given λ": number(result.given_order[stage], ".3g").replace("-", "−")} if with_given_order else {})
        for stage, (trials, successes, p, error) in enumerate(columns)
    ]
    return {"stages": rows, "stages_legend": _legend(design, with_given_order)}
