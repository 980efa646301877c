"""An OpenMM context, in its host process.

A state is λ, the step count, the step size, the box vectors, positions and velocities; then the context's parameters,
a CustomIntegrator's variables, and the beads of Nosé-Hoover chains.
"""

import os
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np
import openmm
from openmm import unit

from farm.arrays import Array
from farm.engines import proof
from farm.engines.audit import Audit, Saved
from farm.engines.kick import SAME_TEMPERATURE, Kick, generator_for, stretches
from farm.engines.openmm.sending import Setting, load
from farm.errors import RunError
from farm.hosting.server import HostedEngine, Reading, engine_seed

_SPEED = unit.nanometer / unit.picosecond
_BEAD = re.compile(r'(?:(?<= position=")|(?<= velocity="))[^"]*')
_ROUNDING, _ENERGY_PER_ATOM = 1e-5, 2e-4
"""What single precision explains: a share of any value, and kJ/mol for each atom in a sum whose terms cancel."""
_LATER = np.geomspace(np.pi / 100, np.pi * 1e7, 10)
"""Times in ps, and counts of steps, at which to look for a change in the forces. No round period divides them."""
_MEMORY = (
    "A force remembers the past or reads a clock of its own, as a growing bias does, and a trial cannot restore that. "
    "Make it depend only on the State that it is given."
)


def _platform(name: str) -> Any:
    known = [openmm.Platform.getPlatform(index).getName() for index in range(openmm.Platform.getNumPlatforms())]
    if name not in known:
        raise RunError(
            f"platform: OpenMM has no {name!r} on {os.uname().nodename}, only {', '.join(known)}. Choose one of those, "
            "or run where it is installed."
        )
    return openmm.Platform.getPlatformByName(name)


def _check_properties(platform: str, given: dict[str, str]) -> None:
    known = _platform(platform).getPropertyNames()
    # OpenMM also takes its older names, such as CudaPrecision.
    if unknown := [name for name in given if not name.endswith(tuple(known))]:
        raise RunError(
            f"properties: the {platform} platform has no {unknown[0]!r}. It has: {', '.join(known) or 'none'}."
        )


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


def _bare(quantity: Any) -> Any:
    """Take the number from what OpenMM returns, which is always in nm, ps and kJ/mol. `value_in_unit` is slow."""
    return quantity._value


class _Meter:
    """Evaluates the Force whose energy is λ, in a context of its own.

    Even in a force group that is left out, it would change the dynamics: a barostat takes its atoms for one molecule.
    """

    def __init__(self, force: Any, system: Any, platform: Any, properties: dict[str, str]) -> None:
        bare = openmm.System()
        bare.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
        for index in range(system.getNumParticles()):
            bare.addParticle(system.getParticleMass(index))
        bare.addForce(force)
        self.context = openmm.Context(bare, openmm.VerletIntegrator(0.001), platform, properties)
        self.defaults = dict(self.context.getParameters())

    def parameters_as_a_force(self) -> Any:
        """Make a force on no atoms that has λ's parameters, so that states hold them and integrators can set them."""
        force = openmm.CustomExternalForce("0")
        for name, value in self.defaults.items():
            force.addGlobalParameter(name, value)
        return force

    def read(self, dynamics: Any, box: Array, positions: Array) -> float:
        context = self.context
        context.setPeriodicBoxVectors(*box.tolist())
        context.setPositions(positions)
        context.setTime(_bare(dynamics.getTime()))
        for name in self.defaults:
            context.setParameter(name, dynamics.getParameter(name))
        return float(_bare(context.getState(getEnergy=True).getPotentialEnergy()))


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
        saved: Saved | None = None,
        reads_time: bool = False,
    ) -> None:
        self.settings = {name: value for name, value in locals().items() if name != "self"}
        # The CPU platform's PME takes its number of threads from here.
        os.environ["OPENMM_CPU_THREADS"] = properties.get("Threads", "1")
        _check_properties(platform, properties)
        self._system, self._integrator = load(system), load(integrator)
        self._count = int(self._system.getNumParticles())
        self.parts = [self._integrator, *self._system.getForces()]
        for number, setter, value in lost:
            getattr(self.parts[number + 1], setter)(value)
        self._every, self._time, self._time_parameter = every, 0.0, time_parameter
        self._meter = None if order is None else _Meter(load(order), self._system, _platform(platform), properties)
        if self._meter and self._meter.defaults:
            self._system.addForce(self._meter.parameters_as_a_force())
        self._audit, self._reads_time, self._is_sound = Audit("its energy", _MEMORY, saved), reads_time, False
        self._seeded = [part for part in self.parts if hasattr(part, "setRandomNumberSeed")]
        # On a GPU all parts draw from one generator, and OpenMM refuses to give that two seeds.
        self._shares_noise = platform not in ("CPU", "Reference")
        for part in self._seeded if self._shares_noise else ():
            part.setRandomNumberSeed(1)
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
        self._defaults = self._values()
        self._chained, self._chains = isinstance(self._integrator, openmm.NoseHooverIntegrator), chains
        self._kick, self._leapfrog = kick, not custom
        if kick:
            masses = np.array([[self._system.getParticleMass(i) / unit.dalton] for i in range(self._count)])
            self._mobility = np.divide(1, masses, out=np.zeros_like(masses), where=masses > 0)

    def _values(self) -> dict[str, Any]:
        """Read the context's parameters and a CustomIntegrator's variables, by name."""
        integrator, values = self._integrator, dict(self._context.getParameters())
        values |= {integrator.getGlobalVariableName(i): integrator.getGlobalVariable(i) for i in self._globals}
        return values | {integrator.getPerDofVariableName(i): integrator.getPerDofVariable(i) for i in self._per_dof}

    def parameters(self) -> list[str]:
        return self._parameters

    def overridden(self, xml: str) -> dict[str, tuple[Any, Any]]:
        """Find the parameters and variables to which a State gives other values. Give the State's and the default."""
        state, values = ElementTree.fromstring(xml), dict[str, Any]()
        for node in (*state.findall("Parameters"), *state.findall("IntegratorParameters/GlobalVariables")):
            values |= {name: float(value) for name, value in node.attrib.items()}
        for node in state.findall("IntegratorParameters/PerDofVariables/*"):
            values[node.tag] = [[float(row.attrib[axis]) for axis in "xyz"] for row in node]
        pairs = {name: (values[name], default) for name, default in self._defaults.items() if name in values}
        return {name: pair for name, pair in pairs.items() if not np.array_equal(*pair)}

    def first_state(
        self,
        positions: Array,
        velocities: Array | None,
        box: Array | None,
        values: dict[str, Any],
        temperature: float,
        seed: int,
    ) -> Array:
        """Make a start's state, with constraints applied. Missing velocities are drawn at `temperature`."""
        context = self._context
        if self._chained:
            # Each start has chains at rest.
            context.reinitialize()
        for name, value in (self._defaults | values).items():
            if name in self._parameters:
                context.setParameter(name, value)
            elif np.ndim(value):
                self._integrator.setPerDofVariableByName(name, value)
            else:
                self._integrator.setGlobalVariableByName(name, value)
        if box is not None:
            context.setPeriodicBoxVectors(*box)
        context.setPositions(positions)
        context.applyConstraints(self._integrator.getConstraintTolerance())
        context.computeVirtualSites()
        if velocities is None:
            # This adds half a step of every force, unless the step is zero.
            step = self._integrator.getStepSize()
            self._integrator.setStepSize(0)
            context.setVelocitiesToTemperature(temperature, seed)
            self._integrator.setStepSize(step)
        else:
            context.setVelocities(velocities)
        if self._chained:
            self._make_chains()
        return self._read()[0]

    def _make_chains(self) -> None:
        """Have OpenMM make the Nosé-Hoover chains, which it does in the first step in which their atoms move."""
        context, step, made = self._context, self._integrator.getStepSize(), []
        before = context.getState(getPositions=True, getVelocities=True, getParameters=True)
        # So tiny a step leaves them all but at rest.
        self._integrator.setStepSize(1e-12)
        for _ in range(2):
            self._integrator.step(1)
            made.append(self.chains())
            context.setVelocities(np.random.RandomState(0).standard_normal((self._count, 3)))
        self._integrator.setStepSize(step)
        context.reinitialize()
        context.setState(load(max(made, key=lambda chains: len(_BEAD.findall(chains)))))
        context.setState(before)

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
        if self._kick and not self._leapfrog:
            twin.check_lag(middle, self._kick)

    def check_lag(self, state: Array, kick: Kick) -> None:
        """Refuse kicks that would cool the atoms, because a CustomIntegrator's velocities are half a step behind."""
        cooling = (1 - kick.keep) / (1 + kick.keep) / kick.every
        self.begin(state, 0)
        self._context.setVelocities(np.zeros((self._count, 3)))
        before, (_, passed), after = self.compared_quantities(), self.steps(1), self.compared_quantities()
        moved, velocities = after["positions"] - before["positions"], after["velocities"]
        # From rest, a leapfrog moves by the whole of its last velocity, and velocity Verlet by half.
        if cooling > SAME_TEMPERATURE and (moved * velocities).sum() > 0.75 * passed * (velocities**2).sum():
            raise RunError(
                f"This integrator's velocities are half a time step behind its positions, so the kick would cool the "
                f"atoms by about {cooling / (1 + cooling):.1%}. Raise kick.keep or kick.every, or use velocity Verlet."
            )

    def clocks_read(self, state: Array) -> list[bool]:
        """Find whether the forces at `state` change with the context's time, and whether with its count of steps."""
        context, groups, found = self._context, self._integrator.getIntegrationForceGroups(), []
        for move in (context.setTime, lambda count: context.setStepCount(int(count))):
            self.begin(state, 0)
            # A solver's first answer may differ from its later ones.
            _, first = (energy_and_forces(context, groups)["forces"] for _ in range(2))
            try:
                later = [move(value) or energy_and_forces(context, groups)["forces"] for value in _LATER]
                found.append(not np.max(abs(later - first)) <= 10 * _ROUNDING * np.max(abs(first)))
            except openmm.OpenMMException:
                found.append(True)
        self._reads_time = found[0]
        return found

    def compared_quantities(self) -> dict[str, Any]:
        rows = self._read()[0][3 : 12 + 6 * self._count].reshape(-1, 3)
        arrays = {"box": rows[:3], "positions": rows[3 : 3 + self._count], "velocities": rows[3 + self._count :]}
        return arrays | energy_and_forces(self._context, self._integrator.getIntegrationForceGroups())

    def advance(self) -> tuple[float, float]:
        self._is_sound = False
        self._state, passed = self.steps(self._every)
        self._is_sound = bool(np.isfinite(self._state.sum()))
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
        if self._audit.is_due() and self._is_sound:
            present = self._saved()
            self._renew(state, key)
            self._audit.check(present, self._energy_anew)
        self._renew(state, key)
        self._put(state, time)
        if self._kick:
            self._generator = generator_for(key)
        self._check_restored(state)
        self._state = state
        return float(state[0])

    def _check_restored(self, state: Array) -> None:
        """Check that the context has all that `state` holds. Without a meter, λ is a function of the rest."""
        found = self._read()[0]
        if not self._meter:
            found[0] = state[0]
        if (found == state).all():
            return
        # On a GPU, positions are rounded as part of the box.
        scale = np.maximum(abs(state), np.max(abs(state[3:12])))
        scale[0] += _ENERGY_PER_ATOM / _ROUNDING * self._count * (self.settings["platform"] != "Reference")
        if len(wrong := np.flatnonzero(abs(found - state) > _ROUNDING * scale)):
            raise RunError(
                f"A restored state is not the one that was saved: {'a value' if wrong[0] else 'λ'} was "
                f"{state[wrong[0]]:.6g}, and is now {found[wrong[0]]:.6g}. The order parameter and the integrator must "
                "depend on nothing but what OpenMM's State holds, and an order Force not on the time."
            )

    def _energy(self) -> Array:
        energy = self._context.getState(getEnergy=True, groups=self._integrator.getIntegrationForceGroups())
        return np.array(_bare(energy.getPotentialEnergy()))

    def _saved(self) -> Saved:
        energy = self._energy()
        allowed = _ROUNDING * abs(float(energy)) + _ENERGY_PER_ATOM * self._count
        return Saved(self._state, self._time if self._reads_time else 0.0, energy, allowed)

    def _energy_anew(self, saved: Saved) -> Array:
        self._put(saved.state, saved.time)
        return self._energy()

    def saved(self, state: Array) -> Saved:
        self.begin(state, 0)
        return self._saved()

    def _renew(self, state: Array, key: int) -> None:
        """Seed the context from `key`, and have it forget neighbour lists and all else that earlier trials left."""
        for index, part in enumerate(self._seeded):
            part.setRandomNumberSeed(engine_seed(key, 0 if self._shares_noise else index, 2**31 - 1))
        self._integrator.setStepSize(state[2])
        if self._meter:
            self._meter.context.reinitialize()
        # Only this reads the seeds again.
        self._context.reinitialize()

    def _put(self, state: Array, time: float) -> None:
        context, integrator, size = self._context, self._integrator, 3 * self._count
        lengths = [3, 9, size, size, len(self._parameters), len(self._globals), size * len(self._per_dof)]
        _, box, positions, velocities, parameters, variables, per_dof, beads = np.split(state, np.cumsum(lengths))
        if self._chained:
            values = iter(beads.tolist())
            context.setState(load(_BEAD.sub(lambda _: repr(next(values)), self._chains)))
        context.setStepCount(int(state[1]))
        context.setTime(time)
        context.setPeriodicBoxVectors(*box.reshape(3, 3).tolist())
        context.setPositions(positions.reshape(-1, 3))
        context.setVelocities(velocities.reshape(-1, 3))
        for name, value in zip(self._parameters, parameters, strict=True):
            context.setParameter(name, value)
        for index in self._globals:
            integrator.setGlobalVariable(index, variables[index])
        for index in self._per_dof:
            integrator.setPerDofVariable(index, per_dof[index * size : (index + 1) * size].reshape(-1, 3))
        self._time = time

    def _read(self) -> Reading:
        """Pack the context into a state, and return it with the time that has passed since the last reading."""
        context, integrator = self._context, self._integrator
        now = context.getState(getPositions=True, getVelocities=True)
        box, positions = _bare(now.getPeriodicBoxVectors(asNumpy=True)), _bare(now.getPositions(asNumpy=True))
        order = self._meter.read(context, box, positions) if self._meter else 0.0
        parts = [
            [order, now.getStepCount(), _bare(integrator.getStepSize())],
            box,
            positions,
            _bare(now.getVelocities(asNumpy=True)),
            [context.getParameter(name) for name in self._parameters],
            [integrator.getGlobalVariable(index) for index in self._globals],
            *(integrator.getPerDofVariable(index) for index in self._per_dof),
            list(map(float, _BEAD.findall(self.chains()))) if self._chained else [],
        ]
        before, self._time = self._time, _bare(now.getTime())
        return np.concatenate(parts, axis=None, dtype=np.float64), self._time - before
