"""What a nucleation rate needs to know of a model's periodic box."""

from typing import NamedTuple


class Box(NamedTuple):
    volume: float | None  # if it is periodic all round
    area: float  # of the face that its first two periodic vectors span
    atoms: int  # that λ looks at
    metre: float | None  # the model's unit of length, in metres; None in reduced units
    second: float | None  # its unit of time, in seconds
