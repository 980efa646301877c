"""Plots. Each draws on the matplotlib axis `ax`, or on the current one, and returns it."""

from farm.plots.matrix_plots import states
from farm.plots.path_plots import committors, density, durations, free_energy, paths, space_time
from farm.plots.result_plots import (
    crossing_probability,
    efficiency,
    families,
    probability_by_time,
    rate_by_phase,
    stage_shares,
)
from farm.plots.sensitivity_plots import sensitivities
from farm.plots.simulation_plots import histogram, time_course

__all__ = [
    "committors",
    "crossing_probability",
    "density",
    "durations",
    "efficiency",
    "families",
    "free_energy",
    "histogram",
    "paths",
    "probability_by_time",
    "rate_by_phase",
    "sensitivities",
    "space_time",
    "stage_shares",
    "states",
    "time_course",
]
