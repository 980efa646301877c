"""Networks whose rate goes through a reaction that hardly ever fires, with exact rates from the master equation."""

from systems import Case

import farm


def _case(reactions, start, watched, in_a, edges, rate, with_order):
    """With an order, it is the `watched` species, and A ignores the promoter."""
    if with_order:
        model = farm.Reactions(reactions, start=start, order=watched)
        return Case(model, dict(zip(("from", "to"), edges, strict=True)), rate)
    return Case(farm.Reactions(reactions, start=start, in_a=in_a, in_b=f"{watched} >= {edges[1]}"), None, rate)


def slow_promoter(with_order=False):
    reactions = {
        "-> P": {"propensity": "20 + 180 * P^4 / (100^4 + P^4) + 100 * On"},
        "P ->": 1,
        "Off <-> On": [1e-5, 0.1],
    }
    return _case(reactions, {"P": 20, "Off": 1}, "P", "P < 25 and On == 0", (25, 150), 9.22157e-6, with_order)


def two_hits(with_order=False):
    """Two slow reactions must follow each other."""
    reactions = {
        "Off <-> Half": [1e-4, 1],
        "Half <-> On": [1e-5, 0.2],
        "-> X": {"propensity": "20 + 80 * On"},
        "X ->": 1,
    }
    return _case(reactions, {"X": 20, "Off": 1}, "X", "X < 25", (25, 80), 7.72310e-10, with_order)


def late(with_order=False):
    """The slow reaction is possible only on the way to B."""
    reactions = {
        "Off -> On": {"propensity": "1e-6 * Off * (X >= 35)"},
        "-> X": {"propensity": "20 + 100 * On"},
        "X ->": 1,
    }
    return _case(reactions, {"X": 20, "Off": 1}, "X", "X < 25", (25, 70), 1.48903e-9, with_order)


ALL = {
    f"{make.__name__.replace('_', '-')}{'-given' * with_order}": lambda make=make, own=with_order: make(own)
    for make in (slow_promoter, two_hits, late)
    for with_order in (False, True)
}
