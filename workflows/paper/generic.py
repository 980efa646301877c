"""Figures 2 to 5: the formulas on a generic problem, with n equal stages from λ = 0 to 1, P_B = 10⁻⁸ and R = S."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from style import COLOURS, LINES, NAMES, PAPER, panels

from farm import theory

P_B, POINTS = 1e-8, 1000
METHOD = xr.DataArray(list(NAMES), coords={"scheme": list(NAMES)})
SUBTITLES = "(a) n = 5", "(b) k = 25"


def _along(name: str, values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, coords={name: values})


def predictions(k: xr.DataArray | int, n: xr.DataArray | int) -> xr.Dataset:
    """For landscape variances of 0, 1 and 5 times p²/n."""
    interface = xr.DataArray(np.arange(np.max(np.asarray(n)) + 1), dims="interface")
    stage = interface[:-1].rename(interface="stage")
    p = xr.where(stage < n, P_B ** (1 / n), np.nan)
    landscape = _along("u", np.array([0, 1, 5])) * p**2 / n
    each = theory.trial_cost(p, interface / n, 1.0)
    return xr.Dataset(
        {
            "cost": theory.cost(METHOD, p, k, each, 1.0, points=POINTS),
            "variance": theory.variance(METHOD, p, k, landscape, points=POINTS, **PAPER),
            "efficiency": theory.efficiency(METHOD, p, k, each, 1.0, landscape, points=POINTS, **PAPER),
            "limit": ((1 - p) / (p * k)).sum("stage"),
        }
    )


def _curves(panel: Axes, values: xr.DataArray, landscapes: tuple[int, ...]) -> None:
    along = "k" if "k" in values.dims else "n"
    for method, name in NAMES.items():
        for u in landscapes:
            curve = values.sel(scheme=method).sel({"u": u} if "u" in values.dims else {})
            look = {"color": COLOURS[method], "ls": LINES[method], "lw": {0: 2.2, 1: 1.4, 5: 0.8}[u]}
            panel.plot(curve[along], curve, label=None if u else name, **look)
    panel.set(xlabel=along, xscale="log", yscale="log")


def figures() -> Iterator[tuple[int, Figure]]:
    sweeps = (
        predictions(_along("k", np.unique(np.geomspace(1, 10_000, 200).round())), 5),
        predictions(25, _along("n", np.arange(2, 101))),
    )
    widths = "thick U = 0, medium U = p²/n"
    for number, title, name, label, landscapes, limits in (
        (2, "cost", "cost", "C/R", (0,), [(0.8, 1e6), (0.8, 1e6)]),
        (3, "variance", "variance", "V", (0,), [(1e-3, 1e8), (1e-3, 1e6)]),
        (4, f"variance; {widths}, thin U = 5p²/n", "variance", "V", (0, 1, 5), [(1e-2, 1e4), (1e-2, 1e4)]),
        (5, f"efficiency; {widths}", "efficiency", "E·R", (0, 1), [(1e-6, 1e-2), (1e-6, 1e-1)]),
    ):
        figure, axes = panels(f"Figure {number}. Generic problem: {title}", *SUBTITLES)
        for panel, sweep, limit in zip(axes, sweeps, limits, strict=True):
            _curves(panel, sweep[name], landscapes)
            if number == 3:
                (along,) = sweep.limit.dims
                some = sweep.limit.sel({along: np.geomspace(sweep[along][0], sweep[along][-1], 12)}, method="nearest")
                panel.plot(some[along], some, "o", color="black", mfc="none", label="Σ q/(pk)")
            panel.set(ylabel=label, ylim=limit)
        axes[0].legend()
        yield number, figure
