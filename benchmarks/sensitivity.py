"""Are sensitivities right, do their intervals hold, and what do they cost beside the run? Name systems, or none."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import farm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from sensitivities import SYSTEMS


def measure(name, error, seeds):
    system, results, costs = SYSTEMS[name](), [], []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            began = time.process_time()
            run = farm.run(system.model, error=error, seed=seed, out=folder, workers=1, **system.settings)
            between = time.process_time()
            results.append(found := farm.sensitivity(folder, model=system.make, workers=1))
            costs.append((float(found.steps / run.steps), (time.process_time() - between) / (between - began)))
    steps, seconds = np.median(costs, axis=0)
    print(f"{name}: {sum(each.reliable for each in results)} of {len(results)} reliable")
    print(f"  over the run's cost: steps {steps:.2f}, processor time {seconds:.2f}")
    for parameter, exact in system.exact.items():
        own = [each.sel(parameter=parameter) for each in results]
        values, errors = (np.array([float(each[key]) for each in own]) for key in ("sensitivity", "sensitivity_error"))
        held = sum(bool(each.sensitivity_interval[0] <= exact <= each.sensitivity_interval[1]) for each in own)
        print(
            f"  {parameter}: {values.mean():.3f} ± {values.std(ddof=1) / len(own) ** 0.5:.3f}, exact {exact:.3f}; "
            f"median error {np.median(errors):.2g}; {held} intervals hold",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=list(SYSTEMS))
    parser.add_argument("--seeds", default="1-100")
    parser.add_argument("--error", type=float, default=0.03)
    arguments = parser.parse_args()
    first, last = map(int, arguments.seeds.split("-"))
    for name in arguments.systems:
        measure(name, arguments.error, range(first, last + 1))


if __name__ == "__main__":
    main()
