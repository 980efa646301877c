"""The user's calculator and dynamics, in a host process.

A state is λ, the step count, the cell, the positions, the momenta, and any momenta of a thermostat and a barostat. ASE
is optional, and so is imported late.
"""

import contextlib
import os
import pickle
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.engines import proof
from farm.engines.audit import Audit, Saved
from farm.engines.kick import Kick, generator_for, stretches
from farm.errors import FarmError, RunError
from farm.hosting.inputs import Inputs
from farm.hosting.server import HostedEngine, subkey

_MOVE = 0.05  # Å, about as far as atoms move at room temperature
_HIDDEN_STATE = ("MelchionnaNPT", "NPT")
_CHAINED = {"NoseHooverChainNVT", "IsotropicMTKNPT", "MTKNPT"}
_CHAIN_MOMENTA = "_p_eta", "_p_xi", "_p_eps", "_p_g", "_p_c"
"""Where those keep the momenta of their chains and of the cell. The proof shows if ASE has changed that."""
_USABLE = "Use Langevin, Bussi or Andersen. Or give a `kick` to VelocityVerlet, NoseHooverChainNVT or an MTK barostat."
_MEMORY = "The calculator remembers earlier steps, as a growing bias does, and a trial cannot restore that."


def packed(step: int, atoms: Any, chains: Sequence[Any] = ()) -> Array:
    """Make a state of a step count, an `ase.Atoms` and the momenta of any `chains`, with λ left at 0."""
    return np.concatenate(([0.0, step], atoms.cell.array, atoms.positions, atoms.get_momenta(), *chains), axis=None)


def unpacked(state: Array, count: int) -> tuple[int, Array, Array, Array]:
    """Take from a state of `count` atoms its step count, cell, positions and momenta."""
    positions, momenta = state[11 : 11 + 6 * count].reshape(2, -1, 3)
    return int(state[1]), state[2:11].reshape(3, 3), positions, momenta


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    """Turn an exception from the user's code or ASE into a RunError that says it was raised in `name`."""
    try:
        yield
    except FarmError:
        raise
    except Exception as error:
        from farm.usercode.inspection import raised_in

        files = " It runs in a scratch folder, so list what it reads under `files`."
        raise RunError(f"{raised_in(name, error)}.{files if isinstance(error, OSError) else ''}") from None


def _reset_calculator(calculator: Any) -> None:
    """Clear a calculator's memory, or one trial's neighbour list or wave function would change the next one's bits."""
    for part in getattr(getattr(calculator, "mixer", None), "calcs", ()):
        _reset_calculator(part)
    if callable(getattr(calculator, "reset", None)):
        calculator.reset()
    elif hasattr(calculator, "results"):
        calculator.atoms, calculator.results = None, {}


def _kinds_of(dynamics: Any) -> set[str]:
    return {base.__name__ for base in type(dynamics).__mro__}


def _chain_momenta(dynamics: Any) -> list[tuple[Any, str]]:
    """List the owner and the name of each momentum of a Nosé-Hoover thermostat or an MTK barostat."""
    if not _kinds_of(dynamics) & _CHAINED:
        return []
    owners = [vars(dynamics)[name] for name in ("_thermostat", "_barostat") if name in vars(dynamics)]
    return [(owner, name) for owner in (*owners, dynamics) for name in _CHAIN_MOMENTA if name in vars(owner)]


def _temperature(dynamics: Any) -> Any:
    """Find the temperature in kelvin that ASE's thermostats hold, or None if the dynamics have none that acts."""
    from ase import units

    kinds = _kinds_of(dynamics)
    if kinds & _CHAINED:
        return dynamics._thermostat._kT / units.kB
    if kinds & {"Langevin", "Andersen", "Bussi"}:
        acts = np.any(getattr(dynamics, "fr", getattr(dynamics, "andersen_prob", True)))
        return dynamics.temp / units.kB if acts else None
    if "NVTBerendsen" in kinds:
        return dynamics.temperature if dynamics.taut < np.inf else None
    return dynamics.temperature_K if "LangevinBAOAB" in kinds else None


class AseEngine(HostedEngine):
    def __init__(self, given: bytes, inputs: Inputs, every: int, kick: Kick | None, saved: Saved | None = None) -> None:
        self._audit, self._is_sound = Audit("its forces", _MEMORY, saved), False
        self._allowed = saved.allowed if saved else 0.0
        os.chdir(inputs.unpack(Path.cwd()))
        self._every, self._kick, self._rng = every, kick, np.random.RandomState(0)
        self._open = contextlib.ExitStack()
        self._template, make_calculator, self._make_dynamics = pickle.loads(given)
        with _explained("The function `calculator`"):
            self._calculator = make_calculator()
        if not callable(getattr(self._calculator, "get_forces", None)):
            raise RunError(f"The function `calculator` must return an ASE calculator, not {self._calculator!r:.60}.")

    def begin(self, state: Array, key: int, time: float = 0.0) -> float:
        if self._audit.is_due() and self._is_sound and self._allowed:
            self._audit.check(self._saved(), self._forces_anew)
        self._restore(state, key)
        # What `dynamics` does to a start, such as stopping its drift, is part of that start.
        if state[1] and abs(self.state() - state)[1:].max() > proof.EXACT * abs(state[2:]).max():
            raise RunError(
                "A restored state is not the one that was saved, so a trial would not continue this simulation. The "
                "function `dynamics` is called for each trial, and must leave the atoms as they are."
            )
        return 0.0

    def _forces(self) -> Array:
        with _explained("The calculator"):
            return np.array(self._atoms.get_forces(apply_constraint=False))

    def _saved(self) -> Saved:
        forces = self._forces()
        return Saved(self.state(), 0.0, forces, max(self._allowed, proof.APPROXIMATE * abs(forces).max()))

    def _forces_anew(self, saved: Saved) -> Array:
        self._restore(saved.state, 0)
        return self._forces()

    def _restore(self, state: Array, key: int) -> None:
        from ase.md.md import MolecularDynamics

        step, cell, positions, momenta = unpacked(state, len(self._template))
        self._atoms = atoms = self._template.copy()
        atoms.set_cell(cell, apply_constraint=False)
        atoms.set_positions(positions, apply_constraint=False)
        atoms.set_momenta(momenta, apply_constraint=False)
        self._rng.seed(divmod(subkey(key, 0), 2**32))
        # Dynamics that were not handed `rng` draw from here.
        np.random.seed(divmod(subkey(key, 1), 2**32))
        self._kicks = generator_for(key) if self._kick else self._rng
        with _explained("The function `dynamics`"):
            self._open.close()
            _reset_calculator(self._calculator)
            atoms.calc = self._calculator
            self._dynamics = dynamics = self._make_dynamics(atoms, self._rng)
        if not isinstance(dynamics, MolecularDynamics) or dynamics.atoms is not atoms:
            raise RunError(
                "The function `dynamics` must return one of ASE's MD classes, made for the atoms that it is given, "
                f"not {dynamics!r:.60}."
            )
        self._open.callback(dynamics.close)
        dynamics.nsteps, self._chains, rest = step, _chain_momenta(dynamics), state[11 + 6 * len(atoms) :]
        for owner, name in self._chains if len(rest) else ():
            now = getattr(owner, name)
            own, rest = np.split(rest, [np.size(now)])
            setattr(owner, name, own.reshape(np.shape(now)).copy() if np.ndim(now) else float(own[0]))

    def _chain_values(self) -> list[Any]:
        return [getattr(owner, name) for owner, name in self._chains]

    def new_chains(self, state: Array) -> list[Any]:
        """Give the momenta with which the dynamics begin their chains, for a state that has none yet."""
        self._restore(state, 0)
        return self._chain_values()

    def state(self) -> Array:
        return packed(self._dynamics.nsteps, self._atoms, self._chain_values())

    def advance(self) -> tuple[float, float]:
        from ase import units

        self._is_sound = False
        self._take_time_steps(self._every)
        self._is_sound = bool(np.isfinite(self._atoms.positions.sum()))
        return 0.0, self._every * self._dynamics.dt / (1000 * units.fs)

    def _take_time_steps(self, steps: int) -> None:
        dynamics, dt = self._dynamics, self._dynamics.dt
        with _explained("ASE"):
            for kick, length in stretches(self._kick, dynamics.nsteps, steps):
                if kick:
                    self._give_kick(kick)
                dynamics.run(length)
        if dynamics.dt != dt or not np.array_equal(self._atoms.numbers, self._template.numbers):
            raise RunError("The dynamics changed the time step or the elements, which a state does not hold.")

    def _give_kick(self, kick: Kick) -> None:
        from ase import units

        atoms = self._atoms
        variance = units.kB * kick.temperature * atoms.get_masses()[:, None]
        # This also takes out what the constraints forbid.
        atoms.set_momenta(kick.keep * atoms.get_momenta() + kick.noise(self._kicks, variance))
        if self._chains:
            # These dynamics step a copy of the momenta, and would write it over the kick.
            self._dynamics._p = atoms.get_momenta()

    def _generators(self) -> tuple[Any, ...]:
        return self._rng, np.random, self._kicks

    def _compared_quantities(self) -> dict[str, Any]:
        atoms, forces = self._atoms, self._forces()
        arrays = {"positions": atoms.get_positions(), "momenta": atoms.get_momenta(), "cell": np.array(atoms.cell)}
        return arrays | {"forces": forces}

    def _check_dynamics(self) -> None:
        """Refuse dynamics that have variables which a state does not hold, or a time step that is not positive."""
        dynamics, kinds = self._dynamics, _kinds_of(self._dynamics)
        barostat = "LangevinBAOAB" in kinds and dynamics.externalstress is not None
        if barostat or kinds & set(_HIDDEN_STATE):
            name = type(dynamics).__name__ + (" with externalstress" if barostat else "")
            raise RunError(f"{name} has variables of its own that a trial cannot restore. {_USABLE}")
        if not 0 < dynamics.dt < np.inf:
            raise RunError(f"The time step of the dynamics must be positive, not {dynamics.dt!r}.")
        if self._kick and (temperature := _temperature(dynamics)) is not None:
            for each in np.unique(temperature):
                self._kick.check_temperature(f"{type(dynamics).__name__} thermostat", each)

    def force_near(self, state: Array) -> float:
        """Give the size of the forces when the atoms are moved a little, since on a perfect lattice they vanish."""
        self.begin(state, 0)
        self._atoms.positions += np.random.RandomState(0).uniform(-_MOVE, _MOVE, (len(self._atoms), 3))
        return float(np.linalg.norm(self._forces()))

    def prove(self, start: Array) -> Saved:
        """Check that a restored trajectory, given the same noise, goes on as one that was left alone.

        Return its last state and forces, for audits.
        """
        self.begin(start, 0)
        self._check_dynamics()
        self._take_time_steps(proof.STEPS)
        middle, before = self.state(), self._compared_quantities()
        noise = [generator.get_state() for generator in self._generators()]
        self._take_time_steps(proof.STEPS)
        end, expected = self.state(), self._compared_quantities()
        if not all(np.isfinite(values).all() for values in expected.values()):
            raise RunError(
                f"The system blew up within {2 * proof.STEPS} time steps. Relax the start, or use smaller ones."
            )

        self.begin(end, 0)
        forces = {"forces": expected["forces"]}
        if phrases := proof.differences(before, forces, again := self._compared_quantities(), proof.APPROXIMATE):
            raise RunError(
                "The calculator gives other forces for the same positions when it begins anew: it changes "
                f"{phrases[0]}. It must not remember earlier steps or add noise. If it iterates, converge it further."
            )
        exact = not proof.differences(before, forces, again, 1e-3 * proof.EXACT)

        self.begin(middle, 0)
        for generator, state in zip(self._generators(), noise, strict=True):
            generator.set_state(state)
        self._take_time_steps(proof.STEPS)
        tolerance = proof.EXACT if exact else proof.APPROXIMATE
        if phrases := proof.differences(before, expected, self._compared_quantities(), tolerance):
            raise RunError(
                f"{proof.failure('ASE', phrases)} The function `dynamics` is called for each trial. It must "
                "pass on the `rng` that it gets and leave the atoms as they are, and what it makes must remember "
                f"nothing of your own. {_USABLE}"
            )
        # A solver's error passed above at this share of a change, which may be twice the largest force.
        self._allowed = 2 * proof.APPROXIMATE * max(abs(each["forces"]).max() for each in (before, expected))
        return Saved(end, 0.0, expected["forces"], self._allowed)
