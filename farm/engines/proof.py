"""The judgement of whether a restored engine goes on as one that was never interrupted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

EXACT, APPROXIMATE = 1e-6, 1e-2
"""The largest difference that passes, as a share of how much the quantity changed over the stretch. The second is for
engines that start a solver or a grid anew, or work in single precision."""
_ROUNDING = 1e-4
STEPS = 20
"""The time steps of a stretch. In many more, chaos would make a difference out of rounding."""

Quantities = Mapping[str, Any]


def differences(before: Quantities, expected: Quantities, found: Quantities, tolerance: float) -> list[str]:
    """Word each quantity that is not `found` as `expected`, judged against how much it changed since `before`."""
    phrases = []
    for name, right in expected.items():
        change, size = np.max(abs(right - before[name])), np.max(abs(right))
        difference = np.max(abs(found[name] - right))
        if not difference <= tolerance * (change + _ROUNDING * size) + 1e-12:
            phrases.append(f"the {name} by {difference:.2g}, against a change of {change:.2g}")
    return phrases


def failure(engine: str, phrases: list[str], steps: int = STEPS) -> str:
    """Word the error for a restored simulation that went astray, from the phrases that `differences` gave."""
    return (
        f"A trial would not continue this simulation. {steps} time steps after a restore, it differs from {engine} "
        f"left to itself in {'; in '.join(phrases)}."
    )
