"""How time, memory and files grow with a run. Name some benchmarks to run only those."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress

import numpy as np
import psutil
from measure import MAIER_STEIN

import farm


def large_state():
    """A megabyte, all of it written to, on a random walk."""

    def step(state, rng):
        state[0] = state[0] + 1 if rng.random() < 0.45 else max(state[0] - 1, 0)
        return 1.0

    return farm.Stepper(step, start=np.append(0, np.arange(2**17 - 1.0)), order=lambda state: state[0])


def watch_workers(peaks):
    """Their peak from getrusage would include the driver's memory at the moment that it forked."""
    while True:
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                if "spawn_main" in " ".join(child.cmdline()):
                    peaks.append(child.memory_info().rss / 2**20)
        time.sleep(0.1)


def one_run(settings):
    peaks = [0.0]
    threading.Thread(target=watch_workers, args=(peaks,), daemon=True).start()
    model = large_state() if settings.pop("large", False) else farm.maier_stein()
    settings = {"interfaces": MAIER_STEIN, "trials": 3, "seed": 1, "workers": 2} | settings
    farm.run(model, **settings | {"points": 300, "blocks": 1, "trials": 4, "cluster": "threads"})
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        result = farm.run(model, out=out, **settings)
        seconds, files = time.perf_counter() - began, sum(len(names) for _, _, names in os.walk(out))
    driver, worker = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, max(peaks)
    return {"seconds": seconds, "driver": driver, "worker": worker, "files": files, "steps": int(result.steps)}


def measured(**settings):
    return json.loads(
        subprocess.check_output([sys.executable, __file__, json.dumps(settings)], stderr=subprocess.DEVNULL)
    )


def tenfold():
    spaced = [{"from": -0.7, "to": 0.7, "count": count} for count in (11, 101)]
    learning = {"interfaces": {"from": -0.7, "to": 0.7}, "learn": True}
    for name, small, large in (
        ("points", {"points": 500_000}, {"points": 5_000_000}),
        ("blocks", {"points": 1000, "blocks": 500}, {"points": 1000, "blocks": 5000}),
        ("stages", *({"points": 300_000, "interfaces": each} for each in spaced)),
        ("points, with a learned λ", *(learning | {"points": n} for n in (200_000, 2_000_000))),
        ("points, with a deadline", *({"deadline": 10, "points": n} for n in (200_000, 2_000_000))),
    ):
        for cluster in ("threads", "processes"):
            before, after = measured(cluster=cluster, **small), measured(cluster=cluster, **large)
            parts = ("seconds", "driver", "worker")[: 2 + (cluster == "processes")]
            ratios = ", ".join(f"{part} ×{after[part] / before[part]:.2f} (to {after[part]:.0f})" for part in parts)
            print(f"Ten times the {name}, on {cluster}: {ratios}  (target: time ≤ 11, memory ≤ 2)", flush=True)


def large_runs():
    for name, settings in (
        ("1e8 trials in one stage", {"points": 1_000_000, "interfaces": [-0.7, -0.5, -0.3], "trials": [100, 1]}),
        ("BG at k = 8, 5,000 roots", {"method": "bg", "points": 5000, "trials": 8}),
        (
            "1 MB states, 2,000 points per interface",
            {"large": True, "points": 2000, "interfaces": [2, 3, 4], "trials": 1.6},
        ),
    ):
        found = measured(**settings)
        print(
            f"{name}: {found['driver']:.0f} MB for the driver and two threads together, {found['files']:,} files, "
            f"{found['steps']:.2g} steps  (target: under 1,000 MB and 10,000 files)",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        print(json.dumps(one_run(json.loads(sys.argv[1]))))
    else:
        for name in sys.argv[1:] or ("tenfold", "large_runs"):
            {"tenfold": tenfold, "large_runs": large_runs}[name]()
