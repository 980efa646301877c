"""Learning an order parameter, and judging a given one: a survey, its Markov model, and a fit. NumPy and SciPy only."""
