"""Reactions per second on a ring of growing size, against rebop if that is installed: python networks.py [SIZE ...]

Each species is made, decays, hops to the next, and is removed by the next.
"""

import sys
import time

import numpy as np

import farm
from farm.kernels.buffers import Walkers
from farm.kernels.score import WalkerBounds
from farm.models.reactions.inlined import MOST_REACTIONS

SIZES = (20, 40, 41, 100, MOST_REACTIONS, MOST_REACTIONS + 1, 256, 257, 1000, 1024, 1025)
"""With the neighbours between which the code changes, or its tree gains a level."""
EVENTS_PER_SPECIES = 136.6  # in a unit of time, at the steady state


def ring(size):
    names = [f"X{i}" for i in range(size // 4)]
    reactions = []
    for a, b in zip(names, [*names[1:], names[0]], strict=True):
        reactions += [([], [a], 50.0), ([a], [], 1.0), ([a], [b], 1.0), ([a, b], [b], 0.01)]
    reactions += [([names[i + 1]], [names[i]], 1e-3) for i in range(size % 4)]
    return reactions, dict.fromkeys(names, 37)


def seconds(function):
    began = time.process_time()
    function()
    return time.process_time() - began


def ours(size):
    """The seconds to compile, and a function that measures the speed."""
    reactions, start = ring(size)
    table = {f"{' + '.join(left)} -> {' + '.join(right)}": constant for left, right, constant in reactions}
    began, steps = time.process_time(), 50_000
    model = farm.Reactions(table, start=start, order={"X0": 1})
    model.prepare()
    walkers, keys = Walkers.at(np.tile(model.start, (64, 1))), np.arange(64, dtype=np.uint64)
    course = WalkerBounds(1.0, 40.0, np.array([1e3, 1e4]))
    return (
        time.process_time() - began,
        lambda: 64 * steps / seconds(lambda: model.walk(walkers, keys, steps, course, None)),
    )


def theirs(size):
    """The faster of rebop's dense and sparse forms."""
    try:
        import rebop
    except ImportError:
        return float("nan")
    (reactions, start), model, events = ring(size), rebop.Gillespie(), 5e7 / size
    for left, right, constant in reactions:
        model.add_reaction(constant, left, right)
    run = {"tmax": events / EVENTS_PER_SPECIES / len(start), "nb_steps": 1, "rng": 1, "var_names": ["X0"]}
    forms = (True, False) if size < 100 else (True,)
    return events / min(seconds(lambda sparse=sparse: model.run(start, sparse=sparse, **run)) for sparse in forms)


if __name__ == "__main__":
    ours(12)[1]()
    print("reactions  compile/s  million/s  over rebop  slowing from the row above")
    before = float("nan")
    for size in [int(each) for each in sys.argv[1:]] or SIZES:
        compiling, speed = ours(size)
        own, other = np.array([(speed(), theirs(size)) for _ in range(5)]).T
        ratio, best = np.median(own / other), own.max()
        print(f"{size:9} {compiling:10.1f} {best / 1e6:10.1f} {ratio:11.1f} {before / best:11.2f}", flush=True)
        before = best
