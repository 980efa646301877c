"""The master equation of a reaction network, on the states that it can reach within given limits."""

import numpy as np
from scipy import sparse, stats

from exact.passage import Passage

RADIX = 511  # above any count; it leaves room for seven species


class Network(Passage):
    """Reactions are (reactants, products, constant), with one name for each molecule: ("X X", "X X X", 0.015).

    The propensity is the constant times n(n−1)…. `order`, `in_b` and `allowed` take a dict of arrays of counts. A
    reaction that would leave the allowed states does not fire.
    """

    def __init__(self, reactions, start, order, in_b, allowed=lambda counts: True):
        species = sorted({name for *sides, _ in reactions for side in sides for name in side.split()})
        self.places = {name: RADIX**index for index, name in enumerate(species)}
        assert RADIX ** len(species) < 2**63, "too many species to number the states"
        self._reactions, self._ends, self._allowed = reactions, in_b, allowed
        first = sum(count * self._code(name) for name, count in start.items())
        codes = new = np.array([first])
        moves = []
        while len(new):
            moves.append(self._moves(new))
            new = np.setdiff1d(moves[-1][1], codes)
            codes = np.union1d(codes, new)
        sources, targets, speeds = map(np.concatenate, zip(*moves, strict=True))
        places = np.searchsorted(codes, sources), np.searchsorted(codes, targets)
        self.speeds, self.counts = sparse.csr_array((speeds, places), shape=(len(codes),) * 2), self._counts(codes)
        assert max(each.max() for each in self.counts.values()) < RADIX - 1, "the counts need a limit"
        ends = in_b(self.counts)
        time = 1 / np.where(ends, np.inf, self.speeds.sum(axis=1))
        step = sparse.diags_array(time) @ self.speeds
        super().__init__(step, order(self.counts), time, np.searchsorted(codes, first), ends)

    def _code(self, molecules):
        return sum(self.places[name] for name in molecules.split())

    def _counts(self, codes):
        return {name: codes // place % RADIX for name, place in self.places.items()}

    def _moves(self, codes):
        counts, found = self._counts(codes), []
        for reactants, products, constant in self._reactions:
            speed, names = float(constant) * ~self._ends(counts), reactants.split()
            for index, name in enumerate(names):
                speed = speed * (counts[name] - names[:index].count(name))
            targets = codes + self._code(products) - self._code(reactants)
            fires = (speed > 0) & self._allowed(self._counts(targets))
            found.append((codes[fires], targets[fires], speed[fires]))
        return [np.concatenate(each) for each in zip(*found, strict=True)]

    def arrived_by(self, deadline):
        """By uniformization, which adds only positive terms, so tiny chances stay accurate."""
        leaving = self.speeds.sum(axis=1)
        step = (self.speeds + sparse.diags_array(leaving.max() - leaving)).T / leaving.max()
        density, mean, total = 1.0 * (np.arange(len(leaving)) == self.start), leaving.max() * deadline, 0.0
        for weight in stats.poisson.pmf(np.arange(int(mean + 15 * mean**0.5 + 100)), mean):
            total, density = total + weight * density[self.in_b].sum(), step @ density
        return total
