"""The predicted cost C, variance V and efficiency E of FFS, BG and RB, as functions of a problem's parameters.

They follow R. J. Allen, D. Frenkel and P. R. ten Wolde, "Forward Flux Sampling-type schemes for simulating rare events:
Efficiency analysis". Arguments are numbers, arrays with the stage as their last axis, or DataArrays with a dimension
"stage", such as the variables of a result. Every other dimension broadcasts.
"""

from farm.theory.runs import acceptance, cost, efficiency, sigma, stage_costs, stage_variances, variance
from farm.theory.single_trials import capture_times, measured_trial_cost, trial_cost

__all__ = [
    "acceptance",
    "capture_times",
    "cost",
    "efficiency",
    "measured_trial_cost",
    "sigma",
    "stage_costs",
    "stage_variances",
    "trial_cost",
    "variance",
]
