"""Are rate matrices right, do their intervals hold, and what do they cost? Name some systems, or none for all."""

import argparse
import sys
from pathlib import Path

import numpy as np

import farm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from many_states import NAMES, SYSTEMS, z_scores


def measure(name, error, seeds):
    model, states, exact = SYSTEMS[name]()
    results, holding = [], {each: [] for each in NAMES}
    for seed in seeds:
        results.append(result := farm.rate_matrix(model, states, error=error, seed=seed, workers=1))
        for each, known in exact.items():
            low, high = np.moveaxis(result[f"{each}_interval"].values, -1, 0)
            holding[each].append(np.where(np.array(known) > 0, (low <= known) & (known <= high), np.nan))
        worst = abs(z_scores(result, exact)).max()
        print(f"  seed {seed}: {int(result.steps):.3g} steps, worst z {worst:.1f}, {result.warning_codes}", flush=True)
    steps = [int(each.steps) for each in results]
    print(f"{name}: {sum(each.reliable for each in results)} of {len(results)} reliable")
    print(f"  steps: median {np.median(steps):.2g}, most {max(steps):.2g}")
    for each, known in exact.items():
        ratios = np.mean([result[each].values for result in results], axis=0) / np.where(known, known, np.nan)
        held = np.sum(holding[each], axis=0).tolist()
        print(f"  {each}: intervals that hold {held}, mean ratio {ratios.round(3).tolist()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=list(SYSTEMS))
    parser.add_argument("--seeds", default="1-20")
    parser.add_argument("--error", type=float, default=0.05)
    arguments = parser.parse_args()
    first, last = map(int, arguments.seeds.split("-"))
    for name in arguments.systems:
        measure(name, arguments.error, range(first, last + 1))


if __name__ == "__main__":
    main()
