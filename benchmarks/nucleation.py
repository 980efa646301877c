"""The nucleation starter, cooled until brute force can check it. It takes about a quarter of an hour of one core.

python benchmarks/nucleation.py [ffs] [brute_force]
"""

import sys
import time
from pathlib import Path

import farm

SCRIPT = Path(farm.__file__).parent / "templates/nucleation/system.in"
T = 0.47
RUNS = {"ffs": {"points": 90, "trials": [1.5, 1, 0.7], "seed": 1}, "brute_force": {"points": 450, "seed": 2}}


def main():
    model = farm.LAMMPS(
        SCRIPT,
        variables={"T": T, "P": 0.0, "cells": 4},
        order=farm.order.largest_cluster(1.45),
        every=100,
        kick={"temperature": T, "every": 20, "keep": 0.98},
    )
    for method in sys.argv[1:] or RUNS:
        began = time.perf_counter()
        keys = {"interfaces": [20, 35, 60, 120], "basin": 10, "equilibration": 20, "workers": 1}
        result = farm.run(model, method=method, **keys, **RUNS[method])
        print(
            f"{method}: {float(result.rate):.3g} ± {float(result.rate_error):.2g} per τ, from "
            f"{int(result.successes[-1])} arrivals in {int(result.steps):,} readings and "
            f"{time.perf_counter() - began:.0f} s; reliable: {result.reliable} {result.warnings}",
            flush=True,
        )


if __name__ == "__main__":
    main()
