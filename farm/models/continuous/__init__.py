"""Models whose coordinates move in small time steps: SDEs and Langevin dynamics."""
