"""Text for the tests of parsers: valid examples with slips in them."""

import os

from hypothesis import settings
from hypothesis import strategies as st

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=int(os.environ.get("FARM_EXAMPLES", 200))
)
"""Set FARM_EXAMPLES for a longer search."""


@st.composite
def mutated(draw, texts, pieces):
    """One of the `texts`, with up to three stretches dropped, repeated, or replaced by a piece or any character."""
    text = draw(texts)
    for _ in range(draw(st.integers(0, 3))):
        first = draw(st.integers(0, len(text)))
        last = first + draw(st.integers(0, 4))
        repeated = st.sampled_from([0, 2, 150, 2400]).map(text[first:last].__mul__)
        text = text[:first] + draw(st.sampled_from(pieces) | st.characters() | repeated) + text[last:]
    return text
