import math

import pytest

from farm.results.digits import interval_text


@pytest.mark.parametrize(
    ("low", "high", "text"),
    [
        (2.0553e-6, 1.8269e-5, "2.06e-6 to 1.83e-5"),
        (8.68e7, 1.02e10, "8.68e7 to 1.02e10"),
        (0.998061, 0.998604, "0.99806 to 0.99860"),
        (0, 250.4, "0 to 250"),
        (0.002889, 0.0476, "2.89e-3 to 0.0476"),
        (1e-20, math.inf, "1.00e-20 to –"),
    ],
)
def test_an_interval_has_the_digits_that_tell_its_ends_apart(low, high, text):
    assert interval_text(low, high) == text
