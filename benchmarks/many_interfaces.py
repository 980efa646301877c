"""Why FFS with many interfaces has more variance than the paper's formula says, on Maier-Stein with its settings.

The formula takes the spread of the points at an interface to matter only for the next stage, through U_i. But a point
is worth its committor, the chance of going all the way. The third column puts that in the place of U_i/p_i².
"""

import tempfile

import numpy as np

import farm

TRIALS, POINTS, BLOCKS = 3, 1000, 400


def committor_spreads(keys):
    """At each interface, the variance of the points' committors over their squared mean, from many shots at each."""
    with tempfile.TemporaryDirectory() as out:
        farm.run(model := farm.maier_stein(), points=4000, out=out, **keys | {"seed": 2, "stride": 1})
        points = farm.committors(out, count=400)
        for level in points.interface.values:
            shots = round(float(np.clip(10 / points.committor_mean[level], 30, 2000)))
            found = farm.shoot(out, points.state.values[points.level == level], model=model, trials=shots, workers=1)
            yield float(found.committor_variance / found.committor.mean() ** 2)


for stages in (7, 100):
    keys = {"interfaces": {"from": -0.7, "to": 0.7, "count": stages + 1}, "trials": TRIALS, "stride": 10, "seed": 1}
    paper, even = (
        farm.run(farm.maier_stein(), points=POINTS, blocks=BLOCKS, choice=choice, workers=1, **keys)
        for choice in ("random", "even")
    )
    spread, p = np.array([*committor_spreads(keys | {"workers": 1}), 0.0]), paper.p.values
    variance = spread[0] + (((1 + spread[1:]) / p - 1) / TRIALS).sum()
    print(
        f"n = {stages}: V is {float(paper.variance):.2f} ± {float(paper.variance_error):.2f}; the paper gives "
        f"{float(paper.predicted_variance):.2f}, and with committors {variance:.2f}. With the even choice of points, V "
        f"is {float(even.variance):.2f} ± {float(even.variance_error):.2f}.",
        flush=True,
    )
