"""Rates with a poor, a good or no order parameter, over many seeds. The error is 0.05 unless given.

python benchmarks/learning.py [--seeds N] [--first SEED] [--error ERROR] [--each] [NAME ...]

The price is steps × (relative error)², with the survey, as the median over seeds. All of it takes some hours.
"""

import argparse
import contextlib
import io
import sys
from pathlib import Path

import numpy as np

import farm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
import many_dimensions
import networks
import probabilities
import slow_networks
import systems
import unseen_systems
from reference import MAIER_STEIN, SCHLOGL_RATE, TOGGLE_SWITCH
from systems import Case


def toggle():
    return Case(networks.toggle_switch(), {"from": -24, "to": 25}, TOGGLE_SWITCH["rate"])


def maier_stein():
    return Case(farm.maier_stein(), {"from": -0.7, "to": 0.7}, MAIER_STEIN["rate"])


def schlogl():
    return Case(networks.schlogl(), {"from": 100, "to": 500}, SCHLOGL_RATE)


INERTIAL = 4.639e-7, 0.0088
"""The rate and its relative error, from seed 1 of inertial-energy at an error of 0.009. It has no exact value."""


def inertial_by_energy():
    def energy(state):
        return state[1] ** 2 / 2 + (state[0] ** 2 - 1) ** 2

    model = systems.inertial_well(
        order=energy, in_a=lambda state: (energy(state) < 0.1) & (state[0] < 0), in_b="x >= 1"
    )
    return Case(model, [0.15, 0.22, 0.3, 0.37, 0.44, 0.51, 0.58, 0.65, 0.72, 0.79, 0.86, 0.93, 1.0], *INERTIAL)


ROWS = {
    "triple": (systems.triple_well, "auto", 100),
    "triple-false": (systems.triple_well, False, 100),
    "inertial": (lambda: Case(systems.inertial_well(), {"from": -0.9, "to": 1}, *INERTIAL), "auto", 20),
    "inertial-energy": (inertial_by_energy, False, 2),
    "ring-none": (systems.ring_without_order, "auto", 100),
    "ring-true": (systems.ring, True, 100),
    "hidden": (lambda: Case(systems.hidden_triple_well(), None, systems.TRIPLE_WELL_RATE), "auto", 40),
    "toggle-true": (toggle, True, 100),
    "toggle-false": (toggle, False, 3),
    "maier-stein": (maier_stein, "auto", 100),
    "maier-stein-false": (maier_stein, False, 100),
    "schlogl": (schlogl, "auto", 100),
    "schlogl-false": (schlogl, False, 100),
    **{name: (make, "auto", 20) for name, make in unseen_systems.ALL.items()},
    **{name: (make, "auto", 100) for name, make in many_dimensions.ALL.items()},
    **{name: (make, "auto", 5) for name, make in (many_dimensions.AWKWARD | many_dimensions.LATER).items()},
    **{name: (make, "auto", 100) for name, make in slow_networks.ALL.items()},
    **{name: (make, "auto", 20) for name, make in probabilities.ALL.items()},
}


def one(case, learn, seed, error):
    with contextlib.redirect_stderr(io.StringIO()):
        settings = {"interfaces": case.interfaces, "learn": learn, "error": error, **case.settings}
        result = farm.run(case.model, **settings, seed=seed, workers=1)
    # Where the reference was sampled, its own error widens the interval.
    reach = np.hypot(np.log(result.rate_interval[1] / result.rate), 1.96 * case.rate_error)
    return {
        "ratio": float(result.rate / case.rate),
        "held": bool(abs(np.log(result.rate / case.rate)) <= reach),
        "reliable": result.reliable,
        "learned": result.order_used == "learned",
        "price": float(result.steps * (result.rate_error / result.rate) ** 2),
        "excess": float(result.family_variance / result.predicted_variance),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first", type=int, default=1)
    parser.add_argument("--error", type=float, default=0.05)
    parser.add_argument("--each", action="store_true", help="print every run")
    asked = parser.parse_args()
    for name in asked.names:
        make, learn, seeds = ROWS[name]
        case, runs = make(), []
        for seed in range(asked.first, asked.first + (asked.seeds or seeds)):
            runs.append(one(case, learn, seed, asked.error))
            if asked.each:
                print("  ", name, seed, runs[-1], flush=True)
        ratio, held, reliable, learned, price, _ = (np.array([run[key] for run in runs]) for key in runs[0])
        print(
            f"{name:<18} of {len(runs)}: held {held.sum()}, marked unreliable {(~reliable).sum()}, held or marked "
            f"{(held | ~reliable).sum()}, learned {learned.sum()}; price {np.median(price):.2g}; mean "
            f"{ratio.mean():.3f} ± {ratio.std(ddof=1) / len(runs) ** 0.5:.3f} of the exact rate",
            flush=True,
        )


if __name__ == "__main__":
    main()
