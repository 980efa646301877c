"""From tallies to results: estimates and their errors, the theory of cost and variance, plans, paths and plots."""
