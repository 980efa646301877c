"""Figures 6 to 13: simulations of the Maier-Stein system, and of bare random numbers, against the formulas."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from measurements import POINTS, bernoulli_acceptance, trajectory
from style import COLOURS, LINES, MARKERS, NAMES, PAPER, panels

from farm import theory

Sweep = dict[str, xr.Dataset]
EXACT_U_0 = 3.632e-3
ACCEPTANCE_K = (2, 5, 8)
SUBTITLES = "(a) n = 7", "(b) k = 3; the prediction leaves out U"


def predicted(
    method: str, parameters: xr.Dataset, stages: xr.Dataset, k: xr.DataArray | int, landscape: bool
) -> xr.Dataset:
    """The paper's formulas, with R and S from `parameters`, and λ_i, p_i and U_i from `stages`."""
    each = theory.trial_cost(stages.p, stages.interfaces, parameters.cost_slope)
    cost = theory.cost(method, stages.p, k, each, parameters.point_cost, points=POINTS[method])
    spread = stages.landscape_variance.clip(0) if landscape else 0
    variance = theory.variance(method, stages.p, k, spread, points=POINTS[method], **PAPER)
    return xr.Dataset({"cost": cost, "variance": variance, "efficiency": 1 / (cost * variance)})


def _up_to(last: int) -> xr.DataArray:
    return xr.DataArray(np.arange(1, last + 1), coords={"k": np.arange(1, last + 1)})


def brute_force() -> Figure:
    figure, (series, plane) = panels("Figure 6. An unbiased Maier-Stein trajectory", "(a) in time", "(b) in the plane")
    time, path = trajectory()
    series.plot(time[::10], path[::10, 0], lw=0.4, color=COLOURS["ffs"])
    series.set(xlabel="t", ylabel="x₁")
    plane.plot(*path[::2].T, lw=0.2, color=COLOURS["ffs"])
    plane.set(xlabel="x₁", ylabel="x₂")
    for edge in (-0.7, 0.7):
        series.axhline(edge, color="black", lw=0.8, ls="--")
        plane.axvline(edge, color="black", lw=0.8, ls="--")
    return figure


def trial_lengths(parameters: xr.Dataset) -> Figure:
    figure, (panel,) = panels("Figure 7. The mean lengths of trials")
    start, slope = parameters.interfaces.values[:-1], float(parameters.cost_slope)
    panel.plot(start, slope * np.diff(parameters.interfaces), color="black", label=f"S·|Δλ|, S = {slope:.0f}")
    panel.plot(start, slope * (start - start[0]), color="black")
    panel.plot(start, parameters.success_steps, "o", color=COLOURS["ffs"], label="to the next interface")
    panel.plot(start, parameters.failure_steps, "o", color=COLOURS["bg"], mfc="white", label="back to A")
    panel.set(xlabel="$λ_i$", ylabel="steps", xticks=start)
    panel.legend()
    return figure


def _symbols(panel: Axes, method: str, study: xr.Dataset, name: str) -> None:
    """A hollow symbol has fewer roots than the paper's."""
    (along,), colour = study[name].dims, COLOURS[method]
    points = study.block_points.max("block")
    full = (points == POINTS[method]).values
    for chosen, face, label in ((full, colour, NAMES[method]), (~full, "white", None)):
        part = study.isel({along: chosen})
        look = {"fmt": MARKERS[method], "color": colour, "mfc": face, "ms": 5, "label": label}
        panel.errorbar(part[along], part[name], part[f"{name}_error"], **look)


def _left_out(trees: xr.Dataset, along: str) -> str:
    points = trees.block_points.max("block").to_series()
    fewer = ", ".join(f"{roots:.0f} at {along} = {at}" for at, roots in points[points < POINTS["bg"]].items())
    return f"Hollow: BG with fewer roots, {fewer}.\nBeyond that its trees cost too much, and it is left out."


def comparison(number: int, name: str, parameters: xr.Dataset, by_k: Sweep, by_n: Sweep) -> Figure:
    title = (
        f"Figure {number}. Maier-Stein: {name}, predicted (lines) and measured in {parameters.sizes['block']} blocks"
    )
    figure, axes = panels(title, *(each.split(";")[0] if name == "cost" else each for each in SUBTITLES))
    for panel, sweep, along in zip(axes, (by_k, by_n), "kn", strict=True):
        for method, study in sweep.items():
            last = int(study[along].max())
            if along == "k":
                line = predicted(method, parameters, parameters, _up_to(last), landscape=True)[name]
            else:
                line = predicted(method, parameters, by_n["ffs"].sel(n=slice(last)), 3, landscape=False)[name]
            panel.plot(line[along], line, color=COLOURS[method], ls=LINES[method])
            _symbols(panel, method, study, name)
        tried = sweep["ffs"][along]
        ticks = [each for each in (1, 2, 3, 5, 10, 20, 50, 100) if tried.min() <= each <= tried.max()]
        panel.set(xscale="log", yscale="log", ylabel=name[0].upper())
        panel.set_xticks(ticks, map(str, ticks))
        panel.set_xlabel(f"{along}\n{_left_out(sweep['bg'], along)}", fontsize=9)
    axes[0].legend()
    return figure


def landscape_effect(parameters: xr.Dataset, study: xr.Dataset) -> Figure:
    figure, (panel,) = panels("Figure 10. Maier-Stein: the variance of FFS at n = 7")
    for landscape, dashes, label in ((True, "-", "with landscape variance"), (False, ":", "without")):
        line = predicted("ffs", parameters, parameters, _up_to(int(study.k.max())), landscape).variance
        panel.plot(line.k, line, dashes, color="black", label=label)
    _symbols(panel, "ffs", study, "variance")
    panel.set(xlabel="k", ylabel="V", xlim=(4, None), ylim=(0, 4))
    panel.legend()
    return figure


def acceptances(parameters: xr.Dataset, study: xr.Dataset, paths: int) -> dict[str, xr.Dataset]:
    """θ_i as measured and by both formulas, in the 15-interface test and on Maier-Stein."""
    k = xr.DataArray(list(ACCEPTANCE_K), coords={"k": list(ACCEPTANCE_K)})
    p, rng = xr.DataArray(np.full(15, 10 ** (-6 / 15)), dims="stage"), np.random.default_rng(1)
    drawn = [bernoulli_acceptance(float(p[0]), each, len(p), paths, rng) for each in ACCEPTANCE_K]
    cases = {
        "15 stages of random numbers": (p, xr.DataArray(drawn, dims=("k", "stage"))),
        "Maier-Stein": (parameters.p, study.acceptance.sel(k=k)),
    }
    return {
        name: xr.Dataset(
            {"measured": found, "erfc": theory.acceptance(p, k), "printed": theory.acceptance(p, k, printed=True)}
        )
        for name, (p, found) in cases.items()
    }


def acceptance(cases: dict[str, xr.Dataset]) -> Figure:
    title = "Figure 12. The acceptance of RB: measured (symbols), erfc(σ/2) (solid) and the printed form (dotted)"
    figure, axes = panels(title, *(f"({letter}) {name}" for letter, name in zip("ab", cases, strict=True)))
    for panel, case in zip(axes, cases.values(), strict=True):
        for k, colour, marker in zip(ACCEPTANCE_K, COLOURS.values(), MARKERS.values(), strict=True):
            panel.plot(case.erfc.sel(k=k), color=colour)
            panel.plot(case.printed.sel(k=k), ":", color=colour)
            panel.plot(case.measured.sel(k=k), marker, color=colour, ms=5, label=f"k = {k}")
        panel.set(xlabel="interface i", ylabel="$θ_i$")
    axes[0].legend()
    return figure


def landscape_estimate(first: xr.Dataset) -> Figure:
    figure, (panel,) = panels("Figure 13. Measuring U₀ with k trials from each of 10,000 points")
    k, landscape = first.k, first.landscape_variance
    # With exactly k trials from each point, this is the variance of their success counts, not a prediction of it.
    raw = (first.p * (1 - first.p) + (k - 1) * landscape) / k
    panel.plot(k, raw, "o-", color=COLOURS["ffs"], ms=4, label="V[$N_s$]/k²")
    panel.plot(k, landscape, "s--", color=COLOURS["bg"], ms=4, label="(V[$N_s$]/k − pq)/(k − 1)")
    panel.axhline(EXACT_U_0, color="black", lw=0.8, label="exact U₀")
    panel.set(xlabel="k", ylabel="variance", xscale="log", yscale="log", ylim=(1e-3, 1e-1))
    panel.legend()
    return figure
