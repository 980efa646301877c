"""The derivatives of a network's trajectories: Σ ∂ ln a over the firings, less ∫ Σ ∂a dt."""

from collections.abc import Sequence

import numpy as np

from farm.arrays import Array
from farm.expressions.trees import ZERO, Expression, apply, evaluate
from farm.models.likelihood import NUDGE, Likelihood, Steps, Terms
from farm.models.reactions.network import Network, Reaction

Change = frozenset[tuple[str, int]]
Nudged = tuple[Expression, Expression] | float
"""A group's propensity at the lower and the higher value of θ. Or ∂ ln a/∂ ln θ, if that is constant."""


def _by_change(network: Network) -> dict[Change, list[Reaction]]:
    """Group the reactions by what they change. A trajectory cannot tell those of a group apart."""
    groups: dict[Change, list[Reaction]] = {}
    for reaction in network.reactions:
        if reaction.changes and reaction.rate != 0:
            groups.setdefault(frozenset(reaction.changes.items()), []).append(reaction)
    return groups


def _law(reactions: Sequence[Reaction]) -> Expression:
    return apply("+", *(reaction.law() for reaction in reactions)) if reactions else ZERO


def _derivative(lower: Sequence[Reaction], upper: Sequence[Reaction]) -> Nudged | None:
    """Find how a group depends on θ, or return None if it does not."""
    if _law(lower) is _law(upper):
        return None
    if len(lower) == len(upper) == 1 and lower[0].reactants == upper[0].reactants:
        low, high = lower[0].rate, upper[0].rate
        if not isinstance(low, Expression) and not isinstance(high, Expression):
            return float(np.log(high / low)) / (2 * NUDGE)
    return _law(lower), _law(upper)


class NetworkLikelihood(Likelihood):
    why_none = "moves a threshold or a count at which a reaction stops, or acts too sharply"

    def __init__(self, network: Network, variants: Sequence[tuple[Network, Network]]) -> None:
        """`variants` has the network at a lower and a higher value of each parameter."""
        super().__init__(len(variants))
        groups, self._species = _by_change(network), list(network.initial)
        self._laws = list(map(_law, groups.values()))
        # Whole numbers times these weights add up exactly, so the sum names the change.
        self._weights = np.random.default_rng(0).integers(1, 2**40, len(self._species))
        place = {name: i for i, name in enumerate(self._species)}
        self._codes = [sum(int(self._weights[place[name]]) * count for name, count in change) for change in groups]
        self._derivatives: list[list[tuple[int, Nudged]]] = [[] for _ in groups]
        for parameter, (lower, upper) in enumerate(map(_by_change, each) for each in variants):
            for change, own in zip(groups, self._derivatives, strict=True):
                if (found := _derivative(lower.get(change, ()), upper.get(change, ()))) is not None:
                    own.append((parameter, found))

    def _codes_of(self, before: Array, after: Array) -> Array:
        return np.asarray((after - before).astype(np.int64) @ self._weights)

    def could_make(self, before: Array, after: Array) -> Array:
        return np.isin(self._codes_of(before, after), [0, *self._codes])

    def terms(self, steps: Steps) -> Terms:
        counts = dict(zip(self._species, np.ascontiguousarray(steps.before.T), strict=True))
        codes = self._codes_of(steps.before, steps.after)
        end, during = steps.clock + steps.dwell, steps.clock
        if any(law.timed for law in self._laws):
            # A random moment of each step gives the integral without bias, however long the step is.
            during = steps.clock + np.random.default_rng(steps.seed).random(len(end)) * steps.dwell
        firing, per_time = np.zeros((2, self.parameters, len(end)))

        def at(law: Expression, rows: Array) -> Array:
            return np.asarray(evaluate(law, {name: each[rows] for name, each in counts.items()}, end[rows]))

        for law, code, derivatives in zip(self._laws, self._codes, self._derivatives, strict=True):
            if not derivatives:
                continue
            fired, propensity = np.flatnonzero(codes == code), evaluate(law, counts, during)
            for parameter, derivative in derivatives:
                if isinstance(derivative, float):
                    firing[parameter, fired] += derivative
                    per_time[parameter] -= derivative * propensity
                    continue
                low, high = (evaluate(each, counts, during) for each in derivative)
                with np.errstate(all="ignore"):
                    firing[parameter, fired] += np.log(at(derivative[1], fired) / at(derivative[0], fired)) / (
                        2 * NUDGE
                    )
                # No path shows what would follow a firing that cannot happen now.
                is_shown = np.all((propensity > 0) | (low == high))
                per_time[parameter] -= (high - low) / (2 * NUDGE) if is_shown else np.nan
        firing += per_time * steps.dwell
        return Terms(firing, per_time)
