"""How the event happens: paths, committors and the stationary distribution, from the points that a run stored."""
