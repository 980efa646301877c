"""Probabilities by a deadline or before A, with exact answers. A case's `rate` is that of its result."""

from systems import Case

import farm


def _by(deadline, model, edge, probability):
    return Case(model, {"to": edge}, probability / deadline, 0.0, {"deadline": deadline})


def well():
    return _by(10, farm.SDE(lambda s: s[0] - s[0] ** 3, noise=0.2, dt=0.01, start=-1, order="x"), 0.9, 3.48301e-6)


def isomers():
    return _by(10, farm.Reactions({"A -> B": 0.12, "B -> A": 1}, start={"A": 100}, order="B"), 30, 1.19115e-5)


def birth_death():
    return _by(100, farm.Reactions({"-> X": 1, "X ->": 0.025}, start={"X": 40}, order="X"), 80, 2.98596e-7)


def futile_cycle(deadline):
    reactions = {"S1 + S2 <-> S3": [1, 1], "S3 -> S1 + S5": 0.1, "S4 + S5 <-> S6": [1, 1], "S6 -> S4 + S2": 0.1}
    model = farm.Reactions(reactions, start={"S1": 1, "S2": 50, "S4": 1, "S5": 50}, in_b="S5 <= 25")
    probability = {20: 1.835e-19, 40: 1.663e-13, 100: 1.73815e-7}[deadline]
    return _by(deadline, model, 25, probability)._replace(interfaces=None)


def motility():
    reactions = {
        "codY -> codY + CodY": 0.1,
        "CodY ->": 2e-4,
        "flache -> flache + SigD": 1,
        "SigD ->": 2e-4,
        "SigD_hag -> SigD + hag + Hag": 1,
        "Hag ->": 2e-4,
        "SigD + hag <-> SigD_hag": [0.01, 0.1],
        "CodY + flache <-> CodY_flache": [0.02, 0.1],
        "CodY + hag <-> CodY_hag": [0.01, 0.1],
    }
    start = dict.fromkeys(("codY", "flache", "SigD_hag", "hag", "CodY_flache", "CodY_hag"), 1)
    model = farm.Reactions(reactions, start=start | dict.fromkeys(("CodY", "SigD", "Hag"), 10), in_b="CodY >= 20")
    return _by(10, model, 20, 2.41458e-7)._replace(interfaces=None)


def yeast():
    """Polarization in yeast. The exact value takes the fastest reaction to be instant."""
    reactions = {
        "-> R": 0.0038,
        "R ->": 4e-4,
        "R <-> RL": [0.084, 0.01],
        "RL + G -> Ga + Gbg": 0.011,
        "Ga -> Gd": 0.1,
        "Gd + Gbg -> G": 1050,
        "-> RL": 3.21,
    }
    return _by(20, farm.Reactions(reactions, start={"R": 50, "G": 50}, order="Gbg"), 50, 1.67249e-6)


def outbreak():
    model = farm.Reactions({"I -> 2 I": 0.7, "I ->": 1}, start={"I": 1}, in_a="I == 0", in_b="I >= 40")
    return Case(model, None, 2.72863e-7, 0.0, {"from_start": True})


def tandem_queue():
    reactions = {"-> P": 0.1, "P -> Q": {"propensity": "0.45 * (P > 0)"}, "Q ->": {"propensity": "0.45 * (Q > 0)"}}
    model = farm.Reactions(reactions, start={"P": 1}, in_a="P + Q == 0", in_b="P + Q >= 25")
    return Case(model, None, 4.043e-15, 0.0, {"from_start": True})


ALL = {
    "deadline-well": well,
    "isomers": isomers,
    "birth-death": birth_death,
    **{f"futile-{deadline}": lambda deadline=deadline: futile_cycle(deadline) for deadline in (20, 40, 100)},
    "motility": motility,
    "yeast": yeast,
    "outbreak": outbreak,
    "tandem-queue": tandem_queue,
}
