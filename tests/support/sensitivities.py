"""Systems with exact sensitivities, ∂ ln k/∂ ln θ."""

from typing import NamedTuple

import numpy as np

import farm


class System(NamedTuple):
    make: object  # a network, or a function that makes the model from its defaults
    settings: dict
    exact: dict

    @property
    def model(self):
        return self.make() if callable(self.make) else self.make


def by_differences(function, values):
    """The logarithmic derivatives of a function of named values."""
    return {
        name: np.log(function(**values | {name: 1.0001 * value}) / function(**values | {name: 0.9999 * value})) / 2e-4
        for name, value in values.items()
    }


def epidemic(first=48):
    rates = {"S + I -> 2 I": "infection", "I -> S": "recovery"}
    network = farm.Reactions(rates, parameters={"infection": 0.02, "recovery": 1}, start={"S": 50, "I": 50}, order="I")
    return System(network, {"interfaces": {"from": first, "to": 0}}, {"infection": -46.861, "recovery": 47.861})


def epidemic_from_far():
    """Its first interface is three standard deviations from the middle of the basin."""
    return epidemic(first=28)


def gene():
    rates = {"-> X": {"propensity": "basal + most * X**h / (K**h + X**h)"}, "X ->": "death"}
    values = {"basal": 10, "most": 190, "h": 2.2, "K": 94, "death": 1}
    exact = dict(zip(values, (18.124, 28.520, -48.005, -52.602, -45.644), strict=True))
    network = farm.Reactions(rates, parameters=values, start={"X": 10}, order="X")
    return System(network, {"interfaces": {"from": 16, "to": 162}}, exact)


def tilted_well(first=-0.9):
    def make(a=1.0, tilt=-0.05, noise=0.2):
        return farm.SDE(lambda s: (a * (s[0] - s[0] ** 3) + tilt,), noise=noise, dt=0.02, start=[-1.0], order="x")

    return System(make, {"interfaces": {"from": first, "to": 0.8}}, {"a": -11.393, "tilt": -2.658, "noise": 30.117})


def well_from_far():
    return tilted_well(first=-0.65)


SYSTEMS = {each.__name__: each for each in (epidemic, epidemic_from_far, gene, tilted_well, well_from_far)}
