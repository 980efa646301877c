"""Speed on one core, as ratios to the scalar loops. Name some benchmarks to run only those."""

import sys

import baselines
from measure import MAIER_STEIN, compare, loop_speed, run_speed

import farm


def whole_runs():
    model = farm.maier_stein()
    for method, points in (("ffs", 2_600_000), ("bg", 2_600_000), ("rb", 10_500_000)):
        settings = {"method": method, "interfaces": MAIER_STEIN, "trials": 3}
        run_speed(model, **settings)
        compare(
            f"Whole Maier-Stein run of 2e9 steps, {method}",
            3,
            lambda: run_speed(model, points=points, **settings),  # noqa: B023
            lambda: loop_speed(baselines.maier_stein),
        )


BENCHMARKS = {each.__name__: each for each in (whole_runs,)}

if __name__ == "__main__":
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
