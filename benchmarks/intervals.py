"""How often the 95% interval holds the exact value, for a deadline, a period and a product's share.

python benchmarks/intervals.py [SEEDS]
"""

import sys
from pathlib import Path

import numpy as np

import farm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import systems
from reference import DRIVEN_WELL, TWO_PRODUCTS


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


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
