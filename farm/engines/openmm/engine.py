"""An OpenMM context, in its host process.

A state is λ, the step count, the step size, the box vectors, positions and velocities; then the context's parameters,
a CustomIntegrator's variables, and the beads of Nosé-Hoover chains.
"""

import os
import re
from typing import Any

import numpy as np
import openmm
from openmm import unit

from farm.arrays import Array
from farm.engines import proof
from farm.engines.kick import Kick, generator_for, stretches
from farm.engines.openmm.sending import Setting, load
from farm.errors import RunError
from farm.hosting.server import HostedEngine, Reading, engine_seed

_SPEED = unit.nanometer / unit.picosecond
_BEAD = re.compile(r'(?:(?<= position=")|(?<= velocity="))[^"]*')


def _platform(name: str) -> Any:
    known = [openmm.Platform.getPlatform(index).getName() for index in range(openmm.Platform.getNumPlatforms())]
    if name not in known:
        raise RunError(
            f"platform: OpenMM has no {name!r} on {os.uname().nodename}, only {', '.join(known)}. Choose one of those, "
            "or run where it is installed."
        )
    return openmm.Platform.getPlatformByName(name)


def _without_random_numbers(step: re.Match[str]) -> str:
    return re.sub(r"\buniform\b", "0.5", re.sub(r"\bgaussian\b", "0", step[0]))


def _with_noise_off(settings: dict[str, Any], parts: list[Any]) -> dict[str, Any]:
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
    """Read the potential energy and the forces of these force groups, as plain numbers."""
    now = context.getState(getEnergy=True, getForces=True, groups=groups)
    energy, forces = now.getPotentialEnergy(), now.getForces(asNumpy=True)
    return {"energy": energy / energy.unit, "forces": forces / forces.unit}


class OpenMMEngine(HostedEngine):
    def __init__(
        self,
        system: str,
        integrator: str,
        order: str | None,
        every: int,
        platform: str,
        properties: dict[str, str],
        lost: list[Setting],
        kick: Kick | None,
        time_parameter: str | None = None,
        chains: str = "",
    ) -> None:
        self.settings = {name: value for name, value in locals().items() if name != "self"}
        # The CPU platform's PME takes its number of threads from here.
        os.environ["OPENMM_CPU_THREADS"] = properties.get("Threads", "1")
        self._system, self._integrator = load(system), load(integrator)
        self._count = int(self._system.getNumParticles())
        self.parts = [self._integrator, *self._system.getForces()]
        for number, setter, value in lost:
            getattr(self.parts[number + 1], setter)(value)
        self._every, self._time, self._time_parameter = every, 0.0, time_parameter
        self._group = None if order is None else self._add_unfelt(load(order))
        parts = self._integrator, *self._system.getForces()
        self._seeded = [part for part in parts if hasattr(part, "setRandomNumberSeed")]
        self._context = openmm.Context(self._system, self._integrator, _platform(platform), properties)
        self._parameters = sorted(self._context.getParameters())
        if time_parameter is not None and time_parameter not in self._parameters:
            raise RunError(
                f"time_parameter: no force has a global parameter {time_parameter!r}. Add it to the force that changes "
                f"with time, as in force.addGlobalParameter({time_parameter!r}, 0)."
            )
        custom = isinstance(self._integrator, openmm.CustomIntegrator)
        self._globals = range(self._integrator.getNumGlobalVariables() if custom else 0)
        self._per_dof = range(self._integrator.getNumPerDofVariables() if custom else 0)
        self._chained, self._chains = isinstance(self._integrator, openmm.NoseHooverIntegrator), chains
        self._kick, self._leapfrog = kick, not custom
        if kick:
            masses = np.array([[self._system.getParticleMass(i) / unit.dalton] for i in range(self._count)])
            self._mobility = np.divide(1, masses, out=np.zeros_like(masses), where=masses > 0)

    def _add_unfelt(self, force: Any) -> int:
        """Put the order parameter's force in a group of its own, which the integrator leaves out."""
        forces = self._system.getForces()
        used = {each.getForceGroup() for each in forces}
        used |= {each.getReciprocalSpaceForceGroup() for each in forces if isinstance(each, openmm.NonbondedForce)}
        group = max(set(range(31)) - used)
        force.setForceGroup(group)
        self._system.addForce(force)
        self._integrator.setIntegrationForceGroups(self._integrator.getIntegrationForceGroups() & ~(1 << group))
        return group

    def first_state(
        self, positions: Array, velocities: Array | None, box: Array | None, temperature: float, seed: int
    ) -> Array:
        """Make a start's state, with constraints applied. Missing velocities are drawn at `temperature`."""
        context = self._context
        if self._chained:
            # Each start has chains at rest.
            context.reinitialize()
        if box is not None:
            context.setPeriodicBoxVectors(*box)
        context.setPositions(positions)
        context.applyConstraints(self._integrator.getConstraintTolerance())
        context.computeVirtualSites()
        if velocities is None:
            # This adds half a step of every force, the order parameter's too, unless the step is zero.
            step = self._integrator.getStepSize()
            self._integrator.setStepSize(0)
            context.setVelocitiesToTemperature(temperature, seed)
            self._integrator.setStepSize(step)
        else:
            context.setVelocities(velocities)
        if self._chained:
            # OpenMM makes the chains in the first step. A tiny one leaves them all but at rest.
            before, step = context.getState(getPositions=True, getVelocities=True), self._integrator.getStepSize()
            self._integrator.setStepSize(1e-12)
            self._integrator.step(1)
            self._integrator.setStepSize(step)
            context.setState(before)
        return self._read()[0]

    def chains(self) -> str:
        """Return the variables of the Nosé-Hoover chains as the XML of a State, or "" if there are none."""
        if self._chained:
            self._chains = openmm.XmlSerializer.serialize(self._context.getState(getIntegratorParameters=True))
        return self._chains

    def energy_and_forces_of(self, state: Array) -> dict[str, Any]:
        self.begin(state, 0)
        return energy_and_forces(self._context, self._integrator.getIntegrationForceGroups())

    def prove(self, start: tuple[Any, ...]) -> None:
        """Check that a twin without noise goes on alike, restored or not. `start` has `first_state`'s arguments."""
        twin = type(self)(**_with_noise_off(self.settings, self.parts))
        twin.first_state(*start)
        middle, time = twin.steps(proof.STEPS)
        before = twin.compared_quantities()
        twin.steps(proof.STEPS)
        expected = twin.compared_quantities()
        twin.begin(middle, 0, time)
        twin.steps(proof.STEPS)
        tolerance = proof.EXACT if self.settings["platform"] == "Reference" else proof.APPROXIMATE
        if phrases := proof.differences(before, expected, twin.compared_quantities(), tolerance):
            raise RunError(
                f"{proof.failure('OpenMM', phrases)} The integrator or a force remembers something that is not in "
                "OpenMM's State. Try another integrator, or take out forces one by one to find it."
            )

    def compared_quantities(self) -> dict[str, Any]:
        rows = self._read()[0][3 : 12 + 6 * self._count].reshape(-1, 3)
        arrays = {"box": rows[:3], "positions": rows[3 : 3 + self._count], "velocities": rows[3 + self._count :]}
        return arrays | energy_and_forces(self._context, self._integrator.getIntegrationForceGroups())

    def advance(self) -> tuple[float, float]:
        self._state, passed = self.steps(self._every)
        return float(self._state[0]), passed

    def steps(self, count: int) -> Reading:
        """Take `count` time steps, with any kicks. Return the state, and the time that passed."""
        try:
            for kick, length in stretches(self._kick, self._context.getStepCount(), count):
                if kick:
                    self._give_kick(kick)
                self._step(length)
            return self._read()
        except openmm.OpenMMException as error:
            raise RunError(
                f"OpenMM failed: {str(error).split('  For more')[0]} If the system blew up, minimise the start or use "
                "a smaller time step."
            ) from None

    def _step(self, count: int) -> None:
        """Integrate for `count` time steps, and set any time parameter before each."""
        if self._time_parameter is None:
            self._integrator.step(count)
            return
        for _ in range(count):
            self._context.setParameter(self._time_parameter, self._context.getTime().value_in_unit(unit.picosecond))
            self._integrator.step(1)

    def _give_kick(self, kick: Kick) -> None:
        context, integrator = self._context, self._integrator
        groups = integrator.getIntegrationForceGroups()
        now = context.getState(getVelocities=True, getForces=self._leapfrog, groups=groups)
        velocities = now.getVelocities(asNumpy=True).value_in_unit(_SPEED)
        # The kick is for the velocities at the time of the positions, and a leapfrog has those of half a step before.
        present = velocities
        if self._leapfrog:
            forces, step = now.getForces(asNumpy=True), integrator.getStepSize().value_in_unit(unit.picosecond)
            present = velocities + forces / forces.unit * self._mobility * step / 2
        thermal = (unit.MOLAR_GAS_CONSTANT_R * kick.temperature * unit.kelvin).value_in_unit(unit.kilojoule_per_mole)
        change = kick.noise(self._generator, thermal * self._mobility) - (1 - kick.keep) * present
        context.setVelocities(velocities + change * (self._mobility > 0))
        if self._system.getNumConstraints():
            context.applyVelocityConstraints(integrator.getConstraintTolerance())

    def begin(self, state: Array, key: int, time: float = 0.0) -> float:
        context, integrator, size = self._context, self._integrator, 3 * self._count
        for index, part in enumerate(self._seeded):
            part.setRandomNumberSeed(engine_seed(key, index, 2**31 - 1))
        integrator.setStepSize(state[2])
        # Only this reads the seeds again. It also forgets neighbour lists and all else that earlier trials left.
        context.reinitialize()
        lengths = [3, 9, size, size, len(self._parameters), len(self._globals), size * len(self._per_dof)]
        _, box, positions, velocities, parameters, variables, per_dof, beads = np.split(state, np.cumsum(lengths))
        if self._chained:
            values = iter(beads.tolist())
            context.setState(load(_BEAD.sub(lambda _: repr(next(values)), self._chains)))
        if self._kick:
            self._generator = generator_for(key)
        context.setStepCount(int(state[1]))
        context.setTime(time)
        context.setPeriodicBoxVectors(*box.reshape(3, 3))
        context.setPositions(positions.reshape(-1, 3))
        context.setVelocities(velocities.reshape(-1, 3))
        for name, value in zip(self._parameters, parameters, strict=True):
            context.setParameter(name, value)
        for index in self._globals:
            integrator.setGlobalVariable(index, variables[index])
        for index in self._per_dof:
            integrator.setPerDofVariable(index, per_dof[index * size : (index + 1) * size].reshape(-1, 3))
        self._time, self._state = time, state
        return float(state[0])

    def _read(self) -> Reading:
        """Pack the context into a state, and return it with the time that has passed since the last reading."""
        context, integrator, order = self._context, self._integrator, 0.0
        if self._group is not None:
            energy = context.getState(getEnergy=True, groups={self._group}).getPotentialEnergy()
            order = energy.value_in_unit(unit.kilojoule_per_mole)
        now = context.getState(getPositions=True, getVelocities=True)
        parts = [
            [order, now.getStepCount(), integrator.getStepSize().value_in_unit(unit.picosecond)],
            now.getPeriodicBoxVectors(asNumpy=True).value_in_unit(unit.nanometer),
            now.getPositions(asNumpy=True).value_in_unit(unit.nanometer),
            now.getVelocities(asNumpy=True).value_in_unit(_SPEED),
            [context.getParameter(name) for name in self._parameters],
            [integrator.getGlobalVariable(index) for index in self._globals],
            *(integrator.getPerDofVariable(index) for index in self._per_dof),
            list(map(float, _BEAD.findall(self.chains()))) if self._chained else [],
        ]
        before, self._time = self._time, now.getTime().value_in_unit(unit.picosecond)
        return np.concatenate(parts, axis=None, dtype=np.float64), self._time - before
