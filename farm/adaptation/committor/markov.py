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
    """Excursions begin from the `source`, a share for each cell, and end in B or with a move that is `back`."""

    def __init__(self, moves: Moves, source: Array, back: Array) -> None:
        self.moves, self.source = moves, source
        self._onward = (moves.fate == ALIVE) & ~back
        solver = self._solver(self._onward)
        arriving = np.bincount(moves.origin, moves.chance * (moves.fate == ARRIVED), len(source))
        self.visits, self.committor = _tidied(solver.solve(source, "T")), _tidied(solver.solve(arriving))
        self.p_b = float(source @ self.committor)

    def _solver(self, onward: Array) -> Any:
        size, moves = len(self.source), self.moves
        steps = sparse.csc_array((moves.chance[onward], (moves.origin[onward], moves.target[onward])), (size, size))
        matrix = sparse.csc_matrix(sparse.identity(size) * (1 + _LEAK) - steps)
        # Without pivoting nothing is subtracted off the diagonal, so chances of 1e-30 keep their digits.
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    @property
    def reactive(self) -> Array:
        """A cell's visits by a path that reaches B."""
        return np.asarray(self.visits * self.committor / self.p_b)

    @property
    def ends(self) -> Array:
        """The committor at the end of each move."""
        return np.where(self._onward, self.committor[self.moves.target], self.moves.fate == ARRIVED)

    def settling(self) -> float:
        """The moves until excursions have filled any side basin that holds a noticeable share of the time."""
        returning = self._solver(self._onward).solve(np.ones(len(self.source)))
        mean, square = (float(self.visits @ returning**power / self.visits.sum()) for power in (1, 2))
        life, share = square / mean, mean**2 / square
        return float(_tidied(np.array(life * np.log(share / _UNNOTICED))))

    def first_passages(self, past: Array) -> Array:
        """For the moves that end `past` some surface, the chance that each is an excursion's first to do so."""
        visits = _tidied(self._solver(self._onward & ~past).solve(self.source, "T"))
        return np.asarray(visits[self.moves.origin] * self.moves.chance * past)


def _tidied(values: Array) -> Array:
    """Without the last digits, in which processors may differ."""
    mantissa, power = np.frexp(np.maximum(values, 0))
    return np.asarray(np.ldexp(np.round(mantissa * 2**20) / 2**20, power))
