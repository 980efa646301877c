"""The simulations behind Table I and Figures 6 to 13, with the paper's choices."""

from pathlib import Path
from typing import Any

import numba
import numpy as np
import xarray as xr

import farm

CHOICES = {
    "interfaces": {"from": -0.7, "to": 0.7, "count": 8},
    "stride": 10,
    "choice": "random",
    "weighting": "metropolis",
    "keep": "tallies",
    "seed": 1,
}
POINTS = {"ffs": 1000, "bg": 2000, "rb": 2000}

# The values of k or n that each method runs, by N₀. BG's cost per root grows as P_B·kⁿ, so its largest trees get
# fewer roots, and still larger ones are left out.
SWEEPS = {
    "trials": {
        "ffs": {1000: [1, 2, 3, 5, 8, 12, 20, 30, 50]},
        "bg": {2000: [1, 2, 3, 4], 400: [5], 100: [6], 20: [8]},
        "rb": {2000: [1, 2, 3, 5, 8, 12, 20]},
    },
    "stages": {
        "ffs": {1000: [2, 3, 4, 5, 7, 10, 12, 15, 20, 30, 50, 100]},
        "bg": {2000: [2, 3, 4, 5, 7], 400: [10], 50: [12]},
        "rb": {2000: [2, 3, 4, 5, 7, 10, 15, 20]},
    },
}


class Simulations:
    """Each study has its own store under `folder`, so that the same command resumes."""

    def __init__(self, folder: Path, blocks: int, **execution: Any) -> None:
        self.folder, self.model = folder, farm.maier_stein()
        self.settings = CHOICES | execution | {"blocks": blocks, "progress": True}

    def parameters(self) -> xr.Dataset:
        return farm.run(self.model, points=2500, trials=10, out=self.folder / "parameters.zarr", **self.settings)

    def sweep(self, key: str) -> dict[str, xr.Dataset]:
        """By method: against k at n = 7 for "trials", and against n at k = 3 for "stages"."""
        dimension, found = {"trials": "k", "stages": "n"}[key], {}
        for method, sizes in SWEEPS[key].items():
            parts = []
            for points, values in sizes.items():
                out = self.folder / f"{dimension}_{method}_{points}.zarr"
                print(f"{out.name}: {dimension} = {values}", flush=True)
                # Sweeping the one method gives each method's runs their own seeds.
                over = {"method": [method], key: values}
                study = farm.study(self.model, over, points=points, trials=3, out=out, **self.settings)
                parts.append(study.sel(scheme=method, drop=True))
            found[method] = xr.concat(parts, dimension, join="outer")
        return found

    def landscape(self) -> xr.Dataset:
        """The first stage, with exactly k trials from each of 10,000 points."""
        over, out = {"trials": [2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 100]}, self.folder / "landscape.zarr"
        settings = self.settings | {"blocks": 1, "choice": "even"}
        return farm.study(self.model, over, points=10_000, out=out, **settings).isel(stage=0)


def trajectory(steps: int = 100_000, dt: float = 0.02) -> tuple[np.ndarray, np.ndarray]:
    """Times and positions of one unbiased Maier-Stein trajectory."""
    kicks = np.random.default_rng(1).normal(0, (0.1 * dt) ** 0.5, (steps, 2))
    x, y, path = -1.0, 0.0, []
    for along, across in kicks.tolist():
        x, y = x + (x - x**3 - 6.67 * x * y**2) * dt + along, y - 2 * y * (1 + x**2) * dt + across
        path.append((x, y))
    return dt * np.arange(steps), np.array(path)


@numba.njit
def bernoulli_acceptance(p: float, k: int, stages: int, paths: int, rng: np.random.Generator) -> np.ndarray:
    """θ_i of Rosenbluth sampling in which a random number stands in for each trial."""
    held, proposed, accepted = np.zeros(stages), np.zeros(stages), np.zeros(stages)
    for _ in range(paths):
        weight = 1.0
        for stage in range(stages):
            proposed[stage] += 1
            if rng.random() * held[stage] < weight:
                held[stage] = weight
                accepted[stage] += 1
            weight *= rng.binomial(k, p)
            if weight == 0:
                break
    return accepted / proposed
