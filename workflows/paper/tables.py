"""Table I beside the exact and the published values, and how closely the formulas hold, as Markdown."""

from collections.abc import Iterable

import xarray as xr
from measured import Sweep, predicted
from style import NAMES

# From quadrature of the Euler-Maruyama transition kernel, with no sampling.
EXACT = {
    "p": [0.114367, 0.266134, 0.384724, 0.563431, 0.770211, 0.915125, 0.974548],
    "landscape_variance": [3.632e-3, 3.566e-3, 3.321e-3, 2.403e-3, 1.149e-3, 2.944e-4, 4.056e-5],
}
EXACT_P_B, EXACT_R = 4.53194e-3, 10 / (0.853552 * 0.02)
PUBLISHED = {
    "p": ["0.1144(1)", "0.2651(2)", "0.3834(2)", "0.5633(3)", "0.7702(3)", "0.9152(2)", "0.9747(2)"],
    "landscape_variance": ["3.50(3)", "3.68(8)", "3.1(3)", "2.1(2)", "0.8(1)", "0.3(1)", "0.05(2)"],
}


def _markdown(title: str, headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = (f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))
    return f"### {title}\n\n" + "\n".join(lines) + "\n"


def table_one(found: xr.Dataset) -> str:
    def cells(name: str, i: int, scale: float, digits: int) -> list[str]:
        value, error, exact = (scale * float(x[i]) for x in (found[name], found[f"{name}_error"], EXACT[name]))
        measured = f"{value:.{digits}f} ± {error:.{digits}f}"
        return [measured, f"{exact:.{digits}f}", f"{(value - exact) / error:+.1f}", PUBLISHED[name][i]]

    rows = (
        [str(i), f"{found.interfaces.values[i]:g}", *cells("p", i, 1, 5), *cells("landscape_variance", i, 1e3, 3)]
        for i in range(found.sizes["stage"])
    )
    headings = ["i", "λ_i", "p_i", "exact", "z", "paper", "10³ U_i", "exact", "z", "paper"]
    totals = [
        ["10³ P_B", f"{found.p_b * 1e3:.3f} ± {found.p_b_error * 1e3:.3f}", f"{EXACT_P_B * 1e3:.3f}", "4.501 ± 0.007"],
        ["R", f"{found.point_cost:.1f}", f"{EXACT_R:.1f}", "590 ± 50"],
        ["S", f"{found.cost_slope:.1f}", "", "131"],
    ]
    return (
        _markdown("Table I", headings, rows)
        + "\n"
        + _markdown("P_B, R and S", ["", "measured", "exact", "paper"], totals)
    )


def ratios(parameters: xr.Dataset, by_k: Sweep) -> str:
    rows = []
    for method, study in by_k.items():
        linear = predicted(method, parameters, parameters, study.k, landscape=True)
        for k in study.k.values:
            run, line = study.sel(k=k), linear.sel(k=k)
            variance = f"{run.variance / line.variance:.2f} ± {run.variance_error / line.variance:.2f}"
            costs = (f"{run.cost / each:.2f}" for each in (line.cost, run.predicted_cost))
            rows.append([NAMES[method], str(k), f"{run.block_points.max():.0f}", *costs, variance])
    headings = ["method", "k", "N₀", "C, with S", "C, with measured lengths", "V"]
    return _markdown("Measured over predicted, at n = 7", headings, rows)


def acceptance_errors(cases: dict[str, xr.Dataset]) -> str:
    rows = (
        [name, str(k), *(f"{abs(case[form] - case.measured).sel(k=k).max():.3f}" for form in ("erfc", "printed"))]
        for name, case in cases.items()
        for k in case.k.values
    )
    return _markdown("The largest error of θ_i", ["test", "k", "erfc(σ/2)", "printed form"], rows)
