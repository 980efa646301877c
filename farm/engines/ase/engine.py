"""The user's calculator and dynamics, in a host process."""

import contextlib
import os
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import units
from ase.md.md import MolecularDynamics

from farm.arrays import Array
from farm.engines import proof
from farm.engines.ase.layout import packed, unpacked
from farm.engines.kick import Kick, generator_for, stretches
from farm.errors import FarmError, RunError
from farm.hosting.inputs import Inputs
from farm.hosting.server import HostedEngine, subkey

_HIDDEN_STATE = ("NoseHooverChainNVT", "IsotropicMTKNPT", "MTKNPT", "MaskedMTKNPT", "MelchionnaNPT", "NPT")
_USABLE = "Use Langevin, Bussi or Andersen, or VelocityVerlet with a `kick`."


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except FarmError:
        raise
    except Exception as error:
        from farm.usercode.inspection import raised_in

        files = " It runs in a scratch folder, so list what it reads under `files`." * isinstance(error, OSError)
        raise RunError(f"{raised_in(name, error)}.{files}") from None


def _forget(calculator: Any) -> None:
    """Otherwise the neighbour list or wave function of one trial would change the last bits of the next."""
    for part in getattr(getattr(calculator, "mixer", None), "calcs", ()):
        _forget(part)
    if callable(getattr(calculator, "reset", None)):
        calculator.reset()
    elif hasattr(calculator, "results"):
        calculator.atoms, calculator.results = None, {}


class AseEngine(HostedEngine):
    def __init__(self, given: bytes, inputs: Inputs, every: int, kick: Kick | None) -> None:
        os.chdir(inputs.unpack(Path.cwd()))
        self._every, self._kick, self._rng = every, kick, np.random.RandomState(0)
        self._open = contextlib.ExitStack()
        self._template, make_calculator, self._make_dynamics = pickle.loads(given)
        with _explained("The function `calculator`"):
            self._calculator = make_calculator()
        if not callable(getattr(self._calculator, "get_forces", None)):
            raise RunError(f"The function `calculator` must return an ASE calculator, not {self._calculator!r:.60}.")

    def begin(self, state: Array, key: int, time: float = 0.0) -> float:
        step, cell, positions, momenta = unpacked(state)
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
            _forget(self._calculator)
            atoms.calc = self._calculator
            self._dynamics = dynamics = self._make_dynamics(atoms, self._rng)
        if not isinstance(dynamics, MolecularDynamics) or dynamics.atoms is not atoms:
            raise RunError(
                "The function `dynamics` must return one of ASE's MD classes, made for the atoms that it is given, "
                f"not {dynamics!r:.60}."
            )
        self._open.callback(dynamics.close)
        dynamics.nsteps = step
        return 0.0

    def state(self) -> Array:
        return packed(self._dynamics.nsteps, self._atoms)

    def advance(self) -> tuple[float, float]:
        self._run(self._every)
        return 0.0, self._every * self._dynamics.dt / (1000 * units.fs)

    def _run(self, steps: int) -> None:
        dynamics, dt = self._dynamics, self._dynamics.dt
        with _explained("ASE"):
            for kicked, length in stretches(self._kick, dynamics.nsteps, steps):
                if kicked:
                    self._give_kick()
                dynamics.run(length)
        if dynamics.dt != dt or not np.array_equal(self._atoms.numbers, self._template.numbers):
            raise RunError("The dynamics changed the time step or the elements, which a state does not hold.")

    def _give_kick(self) -> None:
        atoms, kick = self._atoms, self._kick
        assert kick
        variance = units.kB * kick.temperature * atoms.get_masses()[:, None]
        # This also takes out what the constraints forbid.
        atoms.set_momenta(kick.keep * atoms.get_momenta() + kick.noise(self._kicks, variance))

    @property
    def _generators(self) -> tuple[Any, ...]:
        return self._rng, np.random, self._kicks

    def _quantities(self) -> dict[str, Any]:
        atoms = self._atoms
        with _explained("The calculator"):
            forces = atoms.get_forces(apply_constraint=False)
        arrays = {"positions": atoms.get_positions(), "momenta": atoms.get_momenta(), "cell": np.array(atoms.cell)}
        return arrays | {"forces": forces}

    def _check_dynamics(self) -> None:
        dynamics, kinds = self._dynamics, {each.__name__ for each in type(self._dynamics).__mro__}
        barostat = "LangevinBAOAB" in kinds and dynamics.externalstress is not None
        if barostat or kinds & set(_HIDDEN_STATE):
            raise RunError(
                f"{type(dynamics).__name__}{' with externalstress' * barostat} has variables of its own that a trial "
                f"cannot restore. {_USABLE}"
            )
        if not 0 < dynamics.dt < np.inf:
            raise RunError(f"The time step of the dynamics must be positive, not {dynamics.dt!r}.")

    def prove(self, start: Array) -> None:
        """A restored trajectory that is given the same noise must go on as one that was left alone."""
        self.begin(start, 0)
        self._check_dynamics()
        self._run(proof.STEPS)
        middle, before = self.state(), self._quantities()
        noise = [each.get_state() for each in self._generators]
        self._run(proof.STEPS)
        end, expected = self.state(), self._quantities()
        if not all(np.isfinite(each).all() for each in expected.values()):
            raise RunError(
                f"The system blew up within {2 * proof.STEPS} time steps. Relax the start, or use smaller ones."
            )

        self.begin(end, 0)
        forces = {"forces": expected["forces"]}
        if phrases := proof.differences(before, forces, again := self._quantities(), proof.APPROXIMATE):
            raise RunError(
                "The calculator gives other forces for the same positions when it begins anew: it changes "
                f"{phrases[0]}. It must not remember earlier steps or add noise. If it iterates, converge it further."
            )
        exact = not proof.differences(before, forces, again, 1e-3 * proof.EXACT)

        self.begin(middle, 0)
        for generator, state in zip(self._generators, noise, strict=True):
            generator.set_state(state)
        self._run(proof.STEPS)
        tolerance = proof.EXACT if exact else proof.APPROXIMATE
        if phrases := proof.differences(before, expected, self._quantities(), tolerance):
            raise RunError(
                f"{proof.failure('ASE', phrases)} The function `dynamics` is called for each trial. It must "
                "pass on the `rng` that it gets and leave the atoms as they are, and what it makes must remember "
                f"nothing but positions, momenta and the cell. {_USABLE}"
            )
