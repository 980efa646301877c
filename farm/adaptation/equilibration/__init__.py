"""Equilibration detection: how long basin walkers take to forget their start, and how often they then cross λ₀."""
