"""Plots. Each draws on the matplotlib axis `ax`, or on the current one, and returns it."""

from farm.plots.path_plots import committors, density, durations, free_energy, paths
from farm.plots.result_plots import crossing_probability, efficiency, families, stage_shares

__all__ = [
    "committors",
    "crossing_probability",
    "density",
    "durations",
    "efficiency",
    "families",
    "free_energy",
    "paths",
    "stage_shares",
]
