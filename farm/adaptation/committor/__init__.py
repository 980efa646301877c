"""Learning the committor from weighted ensembles, and judging an order parameter by it."""
