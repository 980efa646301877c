"""The problems of docs/validation.md: what each row runs, and what it is compared with."""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import steering

import farm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
import many_dimensions
import many_states
import networks
import probabilities
import sensitivities
import slow_networks
import systems
import unseen_systems
from reference import DOUBLE_WELL, DRIVEN_WELL, MAIER_STEIN, SCHLOGL_RATE, TOGGLE_SWITCH, TWO_PRODUCTS
from systems import Case


class Estimate(NamedTuple):
    """One run. The table shows the first of its quantities, and how often each one's interval held."""

    exact: float
    value: float
    error: float
    held: list[bool]
    steps: float
    reliable: bool


class Row(NamedTuple):
    title: str
    estimates: Callable[[int], list[Estimate]]  # from a seed
    seeds: int = 20


def _of_result(result, exact, name, reference_error=0.0):
    value, error = float(result[name]), float(result[f"{name}_error"])
    # Where the reference was sampled, its own error widens the interval.
    low, high = np.hypot(np.log(result[f"{name}_interval"].values / value), 1.96 * reference_error)
    held = bool(-low <= np.log(exact / value) <= high)
    return Estimate(exact, value, error, [held], float(result.steps), bool(result.reliable))


def run_of(make, seed, **settings):
    case = make()
    settings = {"interfaces": case.interfaces, "error": 0.05, **case.settings, **settings}
    time, name = settings.get("deadline", 1), "probability" if "deadline" in settings else "rate"
    try:
        result = farm.run(case.model, **settings, seed=seed, workers=1)
    except farm.NoPathError:
        return [Estimate(case.rate * time, np.nan, np.nan, [False], np.nan, False)]
    return [_of_result(result, case.rate * time, name, case.rate_error)]


def blocks_of(make, exact, seed, **settings):
    """Blocks are independent runs, each with its own interval."""
    result = farm.run(make(), **settings, keep="tallies", learn=False, seed=seed, workers=1)
    rates, steps = result.block_rate.values, float(result.steps) / result.sizes["block"]
    pairs = zip(rates.tolist(), result.block_rate_interval.values.tolist(), strict=True)
    return [Estimate(exact, rate, rates.std(), [low <= exact <= high], steps, True) for rate, (low, high) in pairs]


def pruned(method, seed):
    keys = {"interfaces": {"from": -0.8, "to": 0.8, "count": 17}, "prune": 0.5}
    p = farm.run(farm.double_well(), points=20_000, seed=0, workers=1, **keys).p.values
    points, trials = {"ffs": (1000, 2), "bg": (1500, (1 / p).round(2)), "rb": (1500, np.ceil(3 / p))}[method]
    sizes = {"method": method, "points": points, "trials": trials, "blocks": 1000}
    return blocks_of(farm.double_well, DOUBLE_WELL["rate"], seed, **sizes, **keys)


def product_share(seed):
    result = farm.run(systems.two_products(), error=0.1, seed=seed, workers=1, learn=False)
    exact, share, error = (
        TWO_PRODUCTS["first_share"],
        float(result.product_share[0]),
        float(result.product_share_error[0]),
    )
    return [Estimate(exact, share, error, [abs(share - exact) <= 1.96 * error], float(result.steps), result.reliable)]


def steered(steer, seed):
    result = steering.steered(steer, seed)
    low, high = result.rate_interval.values
    value, error, held = (
        np.nan_to_num(float(result.rate)),
        float(result.rate_error),
        bool(low <= steering.EXACT <= high),
    )
    return [Estimate(steering.EXACT, value, error, [held], float(result.steps), result.reliable)]


def matrix_of(name, seed):
    """Show the passage time from the first state to the last. Every entry that is not 0 has an interval to hold."""
    model, states, exact = many_states.SYSTEMS[name]()
    result, held = farm.rate_matrix(model, states, error=0.05, seed=seed, workers=1), {}
    for each, known in exact.items():
        low, high = np.moveaxis(result[f"{each}_interval"].values, -1, 0)
        held[each] = (low <= known) & (known <= high)
    others = [bool(one) for each, known in exact.items() for one in held[each][np.array(known) > 0]]
    shown = (float(each[0][-1]) for each in (exact["passage_time"], result.passage_time, result.passage_time_error))
    return [Estimate(*shown, [bool(held["passage_time"][0, -1]), *others], float(result.steps), result.reliable)]


def sensitivities_of(name, seed):
    system = sensitivities.SYSTEMS[name]()
    with tempfile.TemporaryDirectory() as folder:
        run = farm.run(system.model, error=0.03, seed=seed, out=folder, workers=1, **system.settings)
        found = farm.sensitivity(folder, model=system.make, workers=1).sel(parameter=list(system.exact))
    exact, (low, high) = np.array(list(system.exact.values())), found.sensitivity_interval.values.T
    shown = (float(each[0]) for each in (exact, found.sensitivity, found.sensitivity_error))
    return [
        Estimate(*shown, ((low <= exact) & (exact <= high)).tolist(), float(run.steps + found.steps), found.reliable)
    ]


CASES = {
    "maier-stein": lambda: Case(farm.maier_stein(), {"from": -0.7, "to": 0.7}, MAIER_STEIN["rate"]),
    "schlogl": lambda: Case(networks.schlogl(), {"from": 100, "to": 500}, SCHLOGL_RATE),
    "toggle": lambda: Case(networks.toggle_switch(), {"from": -24, "to": 25}, TOGGLE_SWITCH["rate"]),
    "triple": systems.triple_well,
    "inertial": lambda: Case(systems.inertial_well(), {"from": -0.9, "to": 1}, 4.639e-7, 0.0088),
    "ring": systems.ring_without_order,
    "ring-given": systems.ring,
    "hidden": lambda: Case(systems.hidden_triple_well(), None, systems.TRIPLE_WELL_RATE),
    "driven-deadline": lambda: Case(
        systems.driven_well(20, 0.05), {"to": 0.8}, DRIVEN_WELL["deadlines"][40] / 40, settings={"deadline": 40}
    ),
    "driven-period": lambda: Case(
        systems.driven_well(20, 0.05), {"from": -0.9, "to": 0.8}, DRIVEN_WELL["rate"], settings={"period": 20}
    ),
    **unseen_systems.ALL,
    **many_dimensions.ALL,
    **many_dimensions.AWKWARD,
    **many_dimensions.LATER,
    **slow_networks.ALL,
    **probabilities.ALL,
}


def _case(name, title, seeds=20, **settings):
    return {name: Row(title, partial(run_of, CASES[name], **settings), seeds)}


def _paper_blocks(method):
    settings = {"interfaces": MAIER_STEIN["interfaces"], "points": 2000, "trials": 3, "blocks": 1000, "method": method}
    return partial(blocks_of, farm.maier_stein, MAIER_STEIN["rate"], **settings)


_TOGGLE_BLOCKS = {"interfaces": TOGGLE_SWITCH["interfaces"], "trials": [2] * 7 + [0.5, 0.2, 0.1, 0.05, 0.05]}
_METHODS = {"ffs": "FFS", "bg": "BG", "rb": "RB"}
TABLES = {
    "fixed": {
        **{f"blocks-{key}": Row(f"Maier-Stein, {name}", _paper_blocks(key), 1) for key, name in _METHODS.items()},
        **{
            f"pruned-{key}": Row(f"Double well, pruned, {name}", partial(pruned, key), 1)
            for key, name in _METHODS.items()
        },
        "blocks-toggle": Row(
            "Toggle switch, FFS",
            partial(
                blocks_of, networks.toggle_switch, TOGGLE_SWITCH["rate"], points=1000, blocks=200, **_TOGGLE_BLOCKS
            ),
            1,
        ),
    },
    "given": {
        **_case("maier-stein", "Maier-Stein", 100),
        **_case("schlogl", "Schlögl's network", 40),
        **_case("triple", "Triple well; λ = x misses a channel"),
        **_case("inertial", "Double well with inertia; λ = x", 10),
        **_case("dogleg", "A valley that first leads away from B"),
        **_case("gated-gene", "A gene with a slow activator that λ misses"),
        **_case("side-door", "Two channels in 6 coordinates; λ misses one"),
        "products": Row("The share of one of two products", product_share, 100),
    },
    "learned": {
        **_case("toggle", "Toggle switch", 40, learn=True),
        **_case("ring", "A ring with two channels"),
        **_case("ring-given", "The same, from λ = x with `learn = true`", learn=True),
        **_case("hidden", "Triple well among 10 rotated coordinates"),
        **_case("limit-cycle", "A basin that is a limit cycle"),
        **_case("sheared-race", "Two channels in 5 sheared coordinates"),
        **_case("race-6", "The first of 6 double wells to flip", 100),
        **_case("race-12", "The first of 12", 100),
        **_case("race-12-rotated", "The same, rotated at random", 100),
        **_case("ball", "Escape from a well in 10 dimensions", 100),
        **_case("spins", "40 spins"),
        **_case("tanks", "Eight steep channels race", 10, error=0.1),
        **_case("sum-and-single", "One species races the sum of six", error=0.1),
        **_case("bead-chain", "A chain of 8 beads †", 10),
        **_case("ion-channels", "30 ion channels †", 10),
        **_case("hare-and-tortoise", "A fast and a slow well that race †", 10),
    },
    "slow": {
        **_case("slow-promoter", "A slow promoter"),
        **_case("slow-promoter-given", "The same, with a given λ"),
        **_case("two-hits", "Two slow reactions in a row"),
        **_case("two-hits-given", "The same, with a given λ"),
        **_case("late", "One that is possible only on the way"),
        **_case("late-given", "The same, with a given λ"),
    },
    "probabilities": {
        **_case("deadline-well", "Double well, by a deadline"),
        **_case("driven-deadline", "Driven well, by a deadline", 100, error=0.1, learn=False),
        **_case("driven-period", "Its rate over a period", 100, error=0.1, learn=False),
        **_case("isomers", "Isomers"),
        **_case("birth-death", "Birth and death"),
        **_case("yeast", "Polarization in yeast", 5, error=0.1),
        **_case("motility", "Motility of a bacterium", 20, error=0.1),
        **_case("futile-100", "A futile cycle, by t = 100", 10, error=0.15),
        **_case("futile-20", "The same by t = 20", 5, error=0.15),
        **_case("outbreak", "An outbreak before extinction"),
        **_case("tandem-queue", "Two queues fill before they are empty", 10),
    },
    "matrix": {
        "three-wells": Row("Three wells in a row", partial(matrix_of, "three_wells"), 100),
        "driven-cycle": Row("A driven cycle", partial(matrix_of, "driven_cycle"), 2),
        "minor-exit": Row("An exit that is taken once in 20,000 times", partial(matrix_of, "minor_exit"), 2),
        "cell-fates": Row("Two genes with three stable states", partial(matrix_of, "cell_fates"), 2),
    },
    "sensitivities": {
        "by-infection": Row("An epidemic, 2 parameters", partial(sensitivities_of, "epidemic")),
        "by-gene": Row("A gene that activates itself, 5", partial(sensitivities_of, "gene")),
        "by-tilt": Row("A tilted double well, 3", partial(sensitivities_of, "tilted_well")),
    },
    "steering": {name: Row(title, partial(steered, steer), 200) for name, (title, steer) in steering.ROWS.items()},
}
"""By the name that marks each table in the page, its rows by their own names."""
