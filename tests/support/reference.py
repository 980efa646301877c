"""Values that involve no sampling: from quadrature of the transition kernel, or from the master equation.

`test_exact_values.py` states each system, and remakes its values.
"""

import numpy as np

MAIER_STEIN = {
    "interfaces": [-0.7, -0.5, -0.3, -0.1, 0.1, 0.3, 0.5, 0.7],
    "flux": 0.853552,
    "p_b": 4.53194e-3,
    "rate": 3.86824e-3,
    "path_duration": 3.62655,
    "p": [0.114367, 0.266134, 0.384724, 0.563431, 0.770211, 0.915125, 0.974548],
    "landscape_variance": [3.632e-3, 3.566e-3, 3.321e-3, 2.403e-3, 1.149e-3, 2.944e-4, 4.056e-5],
}
QUIET_MAIER_STEIN = {"flux": 0.266928, "p_b": 1.21822e-4, "rate": 3.25177e-5, "path_duration": 4.41938}  # ε = 0.05
DOUBLE_WELL = {
    "interfaces": [-0.8, -0.6, -0.4, -0.2, 0.0, 0.2, 0.4, 0.6, 0.8],
    "flux": 0.860208,
    "p_b": 1.14156e-5,
    "rate": 9.81975e-6,
    "path_duration": 4.66140,
}
SCHLOGL_RATE = 1.98781e-5
BURSTS_RATE = 2.60471e-7
SELF_ACTIVATION = {  # by the Hill coefficient, the count of half activation, and the edge of B
    (2.2, 94, 162): 7.86588e-5,
    (2.3, 92.5, 156): 2.15594e-5,
    (2.4, 91, 150): 6.60021e-6,
    (3, 100, 170): 3.88497e-15,
}
TOGGLE_SWITCH = {
    "interfaces": [-24, -22, -20, -18, -15, -12, -9, -5, 0, 7, 15, 20, 25],
    "flux": 0.0121253,
    "p_b": 7.69554e-5,
    "rate": 9.33108e-7,
}
TWO_PRODUCTS = {"rate": 1.04939e-5, "first_share": 0.93847}
BROWNIAN_DEADLINES = {0.5: 1.28712e-17, 0.75: 2.88656e-12, 1: 1.44559e-9}  # the chance of having arrived, by time
DRIVEN_WELL = {
    "deadlines": {10: 1.4881e-4, 20: 2.1270e-4, 30: 3.6592e-4, 40: 4.2986e-4},
    "rate": 1.0860e-5,  # over a period of 20, with restarts
    "decay_rate": 1.0861e-5,  # of those that have not arrived: it lacks the relaxation after a restart
    "slow_rate": 1.47e-5,  # over a period of 2000, with dt = 0.01
}


def z_score(value, error, exact):
    return (np.asarray(value, float) - np.asarray(exact)) / np.asarray(error, float)


def assert_matches(result, name, exact, precision=None):
    """Within four of its own standard errors, and with those no larger than `precision`, relatively."""
    value, error = result[name].values, result[f"{name}_error"].values
    z = z_score(value, error, exact)
    print(f"{name}: z = {np.round(z, 2)}, relative error up to {np.max(error / value):.2%}")
    assert np.all(abs(z) < 4), f"{name} = {value} ± {error}, but the exact value is {exact}"
    assert precision is None or np.all(error / value <= precision)
