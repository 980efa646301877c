"""First passage of a Markov chain from its start to B, and what forward flux sampling measures on the way."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

MOST_FACTORED = 1000  # states; more are solved by iteration


class Passage:
    """`step` holds the chances of each move, `order` each state's λ, and `time` the mean time of a visit to it."""

    def __init__(self, step, order, time, start, in_b):
        self.step, self.order, self.time, self.start, self.in_b = sparse.csr_array(step), order, time, start, in_b
        self.visits = self._visits(~in_b, 1.0 * (np.arange(len(order)) == start))
        self.rate = 1 / (self.visits @ time)  # the inverse mean first-passage time

    def _solve(self, step, within, source):
        """x = source + step x on the states `within`, and x = 0 elsewhere."""
        matrix = sparse.eye_array(within.sum()) - step[within][:, within]
        moves, found = matrix.tocoo(), np.zeros(len(within))
        if within.sum() <= MOST_FACTORED:
            found[within] = np.linalg.solve(matrix.toarray(), source[within])
            return found
        # The moves that keep λ are the fast ones of a stiff network, and are cheap to solve for exactly.
        order = self.order[within]
        keep = order[moves.row] == order[moves.col]
        fast = linalg.splu(sparse.csc_array((moves.data[keep], (moves.row[keep], moves.col[keep]))))
        slow = linalg.LinearOperator(matrix.shape, lambda x: matrix @ fast.solve(x), dtype=float)
        solution, failed = linalg.gmres(slow, source[within], rtol=1e-8, restart=300, maxiter=3)
        assert not failed, "the iteration did not converge"
        found[within] = fast.solve(solution)
        return found

    def _visits(self, within, entries):
        return self._solve(self.step.T.tocsr(), within, entries)

    def share(self, product):
        """Of the arrivals in B, those in the states `product`."""
        return (self.visits @ self.step)[self.in_b & product].sum()

    def _crossings(self, first):
        """Where walkers land as they leave A, which is λ < `first`, per unit of time."""
        return self.rate * ((self.visits * (self.order < first)) @ self.step) * (self.order >= first)

    def _committor(self, first, reached):
        return reached + self._solve(self.step, (self.order >= first) & ~reached, self.step @ (1.0 * reached))

    def rates(self, first):
        flux = self._crossings(first).sum()
        return {"flux": flux, "p_b": self.rate / flux, "rate": self.rate}

    def path_duration(self, first):
        """The mean time from the first interface to B, of the paths that get there."""
        crossings, committor = self._crossings(first), self._committor(first, self.in_b)
        remaining = self._solve(self.step, (self.order >= first) & ~self.in_b, self.time * committor)
        return crossings @ remaining / (crossings @ committor)

    def stages(self, interfaces):
        """The mean and the variance, among the points at each interface, of the chance of reaching the next."""
        points, means, variances = self._crossings(interfaces[0]), [], []
        for _, target in itertools.pairwise(interfaces):
            reached = self.order >= target
            chance, points = self._committor(interfaces[0], reached), points / points.sum()
            means.append(points @ chance)
            variances.append(points @ (chance - means[-1]) ** 2)
            points = reached * (points + self._visits((self.order >= interfaces[0]) & ~reached, points) @ self.step)
        return {"p": means, "landscape_variance": variances}
