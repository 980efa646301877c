"""The Markov model of a survey: how often each cell is visited, and its chance of reaching B before the core."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from farm.adaptation.committor.bursts import ALIVE, ARRIVED
from farm.arrays import Array

_LEAK = 1e-7  # keeps cells that only lead to each other from making the equations singular
_UNNOTICED = 0.003


class Moves(NamedTuple):
    """Every frame of every burst, as a move from the cell where it began. The moves from a cell add up to 1."""

    origin: Array
    target: Array  # a cell, unless the burst had ended
    chance: Array
    fate: Array


class MarkovStateModel:
    """A Markov chain on the cells. Excursions begin from the `source` shares, and end in B or with a move `back`."""

    def __init__(self, moves: Moves, source: Array, back: Array) -> None:
        self.moves, self.source = moves, source
        self._onward = (moves.fate == ALIVE) & ~back
        solver = self._solver(self._onward)
        arriving = np.bincount(moves.origin, moves.chance * (moves.fate == ARRIVED), len(source))
        self.visits, self.committor = _reproducible(solver.solve(source, "T")), _reproducible(solver.solve(arriving))
        self.p_b = float(source @ self.committor)

    def _solver(self, onward: Array) -> Any:
        """Factorise 1 − T, where T is the matrix of the chances of the `onward` moves between cells."""
        size, moves = len(self.source), self.moves
        steps = sparse.csc_array((moves.chance[onward], (moves.origin[onward], moves.target[onward])), (size, size))
        matrix = sparse.csc_matrix(sparse.identity(size) * (1 + _LEAK) - steps)
        # Without pivoting nothing is subtracted off the diagonal, so chances of 1e-30 keep their digits.
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    @property
    def reactive(self) -> Array:
        """The mean number of visits to each cell by a path that reaches B."""
        return np.asarray(self.visits * self.committor / self.p_b)

    @property
    def ends(self) -> Array:
        """The committor at the end of each move."""
        return np.where(self._onward, self.committor[self.moves.target], self.moves.fate == ARRIVED)

    def equilibration_moves(self) -> float:
        """Count the moves until excursions have filled any side basin that holds a noticeable share of the time."""
        returning = self._solver(self._onward).solve(np.ones(len(self.source)))
        mean, square = (float(self.visits @ returning**power / self.visits.sum()) for power in (1, 2))
        life, share = square / mean, mean**2 / square
        return float(_reproducible(np.array(life * np.log(share / _UNNOTICED))))

    def first_passages(self, past: Array) -> Array:
        """Find, for each move that ends `past` some surface, the chance that it is an excursion's first to do so."""
        visits = _reproducible(self._solver(self._onward & ~past).solve(self.source, "T"))
        return np.asarray(visits[self.moves.origin] * self.moves.chance * past)


def _reproducible(values: Array) -> Array:
    """Clip values at 0 and round them to 20 bits, which drops the last digits, in which processors may differ."""
    mantissa, power = np.frexp(np.maximum(values, 0))
    return np.asarray(np.ldexp(np.round(mantissa * 2**20) / 2**20, power))
