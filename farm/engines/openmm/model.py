"""Molecular dynamics in OpenMM, from the user's System and Integrator."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.engines.hosted import before_the_run, require_extra
from farm.engines.molecular import Frame, MolecularModel
from farm.errors import InputError, whole_number

_HIDDEN_STATE = ("NoseHooverIntegrator", "RPMDIntegrator", "QTBIntegrator", "CompoundIntegrator")
_HEADER = 3


def _vectors(name: str, value: Any, rows: int, units: Any) -> Array:
    """A Quantity, a list of them, or plain numbers in OpenMM's own units."""

    def bare(each: Any) -> Any:
        return each.value_in_unit(units) if hasattr(each, "value_in_unit") else each

    try:
        array = np.array([bare(row) for row in bare(value)], dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be {rows} rows of three numbers, in {units} or with units: {error}") from None
    if array.shape != (rows, 3):
        raise InputError(f"{name} must have the shape ({rows}, 3) for this system, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(
            f"{name} has a value that is NaN or infinite, in row {np.argwhere(~np.isfinite(array))[0, 0]}."
        )
    return array


def _draws_noise(part: Any) -> bool:
    if hasattr(part, "getComputationStep"):
        steps = (part.getComputationStep(index)[2] for index in range(part.getNumComputations()))
        return any(re.search(r"\b(gaussian|uniform)\b", step) for step in steps)
    strengths = ("getFriction", "getTemperature", "getDefaultCollisionFrequency")
    values = (getattr(part, name)() for name in strengths if hasattr(part, name))
    return hasattr(part, "setRandomNumberSeed") and all(value / value.unit > 0 for value in values)


def _temperature(parts: list[Any]) -> float:
    for part in parts:
        for name in ("getTemperature", "getDefaultTemperature"):
            if hasattr(part, name):
                value = getattr(part, name)()
                return float(value / value.unit)
    return 0.0


class OpenMM(MolecularModel):
    """Molecular dynamics in OpenMM. Lengths are in nm and times in ps, so the rate is per ps.

    system, integrator: OpenMM's own objects, which are copied. The dynamics must have noise.
    positions: the start, in A.
    order: a function of a frame (`positions`, `velocities`, `box`), or a Force whose energy is λ and which is not felt.
    every: the time steps between two readings of λ.
    velocities: by default, drawn once at the thermostat's temperature.
    box: the start's three box vectors; by default, the system's.
    topology: gives exported atoms their elements.
    platform, properties: as for a Context. Each worker has one of its own; on the CPU it has one thread.
    """

    _name, _engine_class = "OpenMM", "farm.engines.openmm.engine:OpenMMEngine"
    without_noise = "Use a LangevinMiddleIntegrator with friction, a BrownianIntegrator or an AndersenThermostat."
    unrepeatable = "OpenMM repeats them on the Reference platform, and on the CPU platform with one thread."

    def __init__(
        self,
        system: Any,
        integrator: Any,
        *,
        positions: Any,
        order: Any,
        every: int,
        velocities: Any = None,
        box: Any = None,
        topology: Any = None,
        platform: str = "CPU",
        properties: Mapping[str, Any] | None = None,
    ) -> None:
        require_extra("openmm", "farm.OpenMM")
        import openmm
        from openmm import unit

        for name, value, kind in (("system", system, openmm.System), ("integrator", integrator, openmm.Integrator)):
            if not isinstance(value, kind):
                raise InputError(f"{name} must be an openmm.{kind.__name__}, not a {type(value).__name__}.")
        if not callable(order) and not isinstance(order, openmm.Force):
            raise InputError(f"order must be a function of a frame, or an openmm.Force whose energy is λ: {order!r}.")
        every = whole_number("every", every, "the number of time steps between readings of λ")
        self._check_dynamics(system, integrator, every)

        count = system.getNumParticles()
        positions = _vectors("positions", positions, count, unit.nanometer)
        if velocities is not None:
            velocities = _vectors("velocities", velocities, count, unit.nanometer / unit.picosecond)
        if box is not None:
            system = copy.deepcopy(system)
            try:
                system.setDefaultPeriodicBoxVectors(*_vectors("box", box, 3, unit.nanometer))
            except openmm.OpenMMException as error:
                raise InputError(f"box: {error}") from None
        self._names = ["X"] * count
        if topology is not None:
            self._names = [atom.element.symbol if atom.element else atom.name for atom in topology.atoms()]
            if len(self._names) != count:
                raise InputError(f"topology has {len(self._names):,} atoms, and the system {count:,}. They must match.")

        platform = platform.getName() if isinstance(platform, openmm.Platform) else platform
        chosen = {"Threads": "1", "DeterministicForces": "true"} if platform == "CPU" else {}
        chosen |= {name: str(v).lower() if isinstance(v, bool) else str(v) for name, v in (properties or {}).items()}
        # A short probe can miss sums whose order varies only now and then.
        self.repeatable = platform == "Reference" or (
            chosen.get("DeterministicForces") == "true" and chosen.get("Threads", "1") == "1"
        )
        self._function = order if callable(order) else None
        self._periodic, self._given = system.usesPeriodicBoundaryConditions(), (positions, velocities)
        self._settings = {
            "system": openmm.XmlSerializer.serialize(system),
            "integrator": openmm.XmlSerializer.serialize(integrator),
            "order": None if callable(order) else openmm.XmlSerializer.serialize(order),
            "every": every,
            "platform": platform,
            "properties": chosen,
        }
        with before_the_run():
            temperature = _temperature([integrator, *system.getForces()])
            self.start = self._completed(self._engine.call("first", positions, velocities, temperature))

    def _check_dynamics(self, system: Any, integrator: Any, every: int) -> None:
        if not any(map(_draws_noise, (integrator, *system.getForces()))):
            raise InputError(
                f"The dynamics have no noise: neither this {type(integrator).__name__} nor any force draws random "
                f"numbers, so all trials from a point would be the same. {self.without_noise}"
            )
        if any(kind.__name__ in _HIDDEN_STATE for kind in type(integrator).__mro__):
            raise InputError(
                f"A {type(integrator).__name__} has variables of its own that a trial cannot restore. "
                + self.without_noise
            )
        for force in system.getForces():
            name = type(force).__name__
            if "Barostat" in name and force.getFrequency() and every % force.getFrequency():
                raise InputError(
                    f"every is {every}, and the {name} moves every {force.getFrequency()} steps. Each trial restarts "
                    "its count, so short trials would miss moves. Make `every` a multiple of its frequency."
                )

    def describe(self) -> dict[str, Any]:
        found = {
            name: re.sub(r' (randomSeed|openmmVersion)="[^"]*"', "", value) if isinstance(value, str) else value
            for name, value in self._settings.items()
        }
        found["properties"] = {name: v for name, v in self._settings["properties"].items() if "Index" not in name}
        positions, velocities = self._given
        return found | {"order": self._function or found["order"], "positions": positions, "velocities": velocities}

    def _frame(self, state: Array) -> Frame:
        count = len(self._names)
        rows = state[_HEADER : _HEADER + 9 + 6 * count].reshape(-1, 3)
        return Frame(rows[3 : 3 + count], rows[3 + count :], rows[:3] if self._periodic else None)

    def atoms(self, state: Array) -> tuple[list[str], Array, Array | None]:
        """A name for each atom, the unwrapped positions in ångström, and the box vectors or None."""
        frame = self._frame(np.asarray(state))
        return list(self._names), 10 * frame.positions, None if frame.box is None else 10 * frame.box
