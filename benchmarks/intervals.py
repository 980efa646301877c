"""How often the 95% interval holds the exact value, for a deadline, a period and a product's share; or with pruning.

python benchmarks/intervals.py [SEEDS]
python benchmarks/intervals.py pruning [METHOD ...]
"""

import sys
from pathlib import Path

import numpy as np

import farm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
import systems
from reference import DOUBLE_WELL, DRIVEN_WELL, TWO_PRODUCTS


def main(seeds=200):
    well, ends = systems.driven_well(20, 0.05), {"from": -0.9, "to": 0.8}
    cases = {
        "deadline, driven well": (
            well,
            {"interfaces": {"to": 0.8}, "deadline": 40},
            "probability",
            DRIVEN_WELL["deadlines"][40],
        ),
        "period of 20": (well, {"interfaces": ends, "period": 20}, "rate", DRIVEN_WELL["rate"]),
        "first product's share": (systems.two_products(), {}, "product_share", TWO_PRODUCTS["first_share"]),
    }
    for title, (model, keys, name, exact) in cases.items():
        values, held = [], 0
        for seed in range(1, seeds + 1):
            result = farm.run(model, error=0.1, seed=seed, workers=1, learn=False, **keys)
            value, error = (float(result[each].values.flat[0]) for each in (name, f"{name}_error"))
            low, high = result.get(f"{name}_interval", value + 1.96 * error * np.array([-1, 1]))
            values.append(value / exact)
            held += bool(low <= exact <= high)
        mean = f"{np.mean(values):.4f} ± {np.std(values, ddof=1) / seeds**0.5:.4f}"
        print(f"{title:<24} held in {held} of {seeds}; the mean is {mean} of the exact value", flush=True)


def pruning(methods, runs=1000):
    """Blocks are independent runs, each with its own interval. The interfaces are 0.1 apart."""
    keys = {"interfaces": {"from": -0.8, "to": 0.8, "count": 17}, "prune": 0.5, "seed": 1, "workers": 1}
    p = farm.run(farm.double_well(), points=20_000, **keys | {"seed": 2}).p.values
    for method, points, trials in (("ffs", 1000, 2), ("bg", 1500, (1 / p).round(2)), ("rb", 1500, np.ceil(3 / p))):
        if methods and method not in methods:
            continue
        result = farm.run(farm.double_well(), method=method, points=points, trials=trials, blocks=runs, **keys)
        (low, high), exact = result.block_rate_interval.values.T, DOUBLE_WELL["rate"]
        print(
            f"{method}: held in {((low <= exact) & (exact <= high)).sum()} of {runs}, at an error of "
            f"{float(result.block_rate.std()) / exact:.0%}; the mean is {float(result.rate) / exact:.4f} ± "
            f"{float(result.rate_error) / exact:.4f} of the exact rate",
            flush=True,
        )


if __name__ == "__main__":
    pruning(sys.argv[2:]) if sys.argv[1:2] == ["pruning"] else main(*map(int, sys.argv[1:]))
