"""What the proofs of OpenMM compare, and how they switch the noise off so that two runs can be compared."""

import re
from typing import Any


def _without_random_numbers(step: re.Match[str]) -> str:
    return re.sub(r"\buniform\b", "0.5", re.sub(r"\bgaussian\b", "0", step[0]))


def noise_off(settings: dict[str, Any], parts: list[Any]) -> dict[str, Any]:
    """Change an engine's settings to those of a twin without noise. `parts` are its integrator and its forces."""
    setters = ("setTemperature", "setDrudeTemperature", "setDefaultCollisionFrequency", "setFrequency")
    zeroed = [
        (number, setter, 0)
        for number, part in enumerate(parts, -1)
        for setter in setters
        if hasattr(part, "setRandomNumberSeed") and hasattr(part, setter)
    ]
    integrator = re.sub(r'computationExpression="[^"]*"', _without_random_numbers, settings["integrator"])
    return settings | {"integrator": integrator, "lost": [*settings["lost"], *zeroed], "kick": None}


def energy_and_forces(context: Any, groups: int) -> dict[str, Any]:
    now = context.getState(getEnergy=True, getForces=True, groups=groups)
    energy, forces = now.getPotentialEnergy(), now.getForces(asNumpy=True)
    return {"energy": energy / energy.unit, "forces": forces / forces.unit}
