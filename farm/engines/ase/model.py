"""Molecular dynamics in ASE, from the user's Atoms, calculator and dynamics."""

import inspect
import io
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import one_or_many
from farm.engines.ase.engine import packed, unpacked
from farm.engines.hosted import before_the_run, require_extra
from farm.engines.molecular import MolecularModel, checked_every, ready_made
from farm.errors import InputError
from farm.hosting.inputs import Inputs
from farm.models.regions import Given, GivenFeatures, Products
from farm.order.frame import Frame, Particles
from farm.usercode.pickling import by_value

_DYNAMICS = "lambda atoms, rng: Langevin(atoms, 2 * fs, temperature_K=300, friction=0.01 / fs, fixcm=False, rng=rng)"


class _FrameOfAtoms(Frame):
    _template: Any
    _cell: Array

    def to_ase(self) -> Any:
        """A new Atoms with this frame, and without a calculator."""
        atoms = self._template.copy()
        atoms.set_cell(self._cell, apply_constraint=False)
        atoms.set_positions(self.positions, apply_constraint=False)
        atoms.set_momenta(self.velocities * atoms.get_masses()[:, None], apply_constraint=False)
        return atoms


def _check_function(name: str, function: Any, count: int, example: str) -> None:
    """Refuse a `function` that cannot be called with `count` arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except ValueError:
        pass  # it is compiled, and does not say what it takes
    except TypeError:
        raise InputError(
            f"{name} must be a function that makes the {name}, such as {example}, not {function!r:.60}."
        ) from None


def _constraint_described(constraint: Any) -> Any:
    """Describe a constraint for the fingerprint: ASE's own by their arguments, and a user's as it is."""
    if type(constraint).__module__.startswith("ase."):
        try:
            return [constraint.todict(), getattr(constraint, "bondlengths", None)]
        except (AttributeError, NotImplementedError):
            return [constraint, vars(constraint)]
    return constraint


def _shared_properties(atoms: Any) -> dict[str, Any]:
    """Collect what all states of these atoms share: every per-atom array but positions and momenta, and `pbc`."""
    arrays = {name: array for name, array in sorted(atoms.arrays.items()) if name not in ("positions", "momenta")}
    return arrays | {"masses": atoms.get_masses(), "pbc": atoms.pbc}


def _read(file: str | os.PathLike[str]) -> list[Any]:
    """Read all the frames of a file, without what each says of itself."""
    import ase.io

    try:
        frames = list(ase.io.read(os.path.expanduser(file), ":", do_not_split_by_at_sign=True))
    except Exception as error:
        raise InputError(f"ASE cannot read {file}: {type(error).__name__}: {error}") from None
    if not frames:
        raise InputError(f"{file} holds no atoms.")
    for each in frames:
        each.info = {}
    return frames


def _checked_copy(atoms: Any, name: str) -> Any:
    import ase

    if not isinstance(atoms, ase.Atoms) or not len(atoms):
        raise InputError(f"{name} must be an ase.Atoms with at least one atom, not {atoms!r:.60}.")
    if not np.isfinite(packed(0, atoms)).all() or not (atoms.get_masses() > 0).all():
        raise InputError(f"{name} must have finite positions and momenta, and positive masses.")
    if (atoms.pbc & ~atoms.cell.array.any(axis=1)).any():
        raise InputError(f"{name} is periodic in a direction that has no cell vector. Set its cell, or its pbc.")
    return atoms.copy()


def _constrain(atoms: Any) -> float:
    """Apply the constraints, and return how far that moved an atom. Some take their lengths from this first use."""
    before = atoms.get_positions()
    atoms.set_positions(before)
    atoms.set_momenta(atoms.get_momenta())
    return float(abs(atoms.positions - before).max())


def _constrained_atoms(atoms: Any) -> list[tuple[type, list[int]]]:
    return [(type(constraint), np.ravel(getattr(constraint, "index", ())).tolist()) for constraint in atoms.constraints]


def _further_start(atoms: Any, first: Any, name: str) -> Any:
    """Copy a further start with the constraints of the `first`, or refuse it if it is another system."""
    own, shared = _shared_properties(atoms), _shared_properties(first)
    differing = [key for key in sorted({*own, *shared}) if not np.array_equal(own.get(key, ()), shared.get(key, ()))]
    fitted = atoms.copy()
    fitted.constraints = first.copy().constraints
    if not differing and (_constrained_atoms(atoms) != _constrained_atoms(first) or _constrain(fitted) > 1e-3):
        differing = ["constraints"]
    if differing:
        raise InputError(
            f"{name} differs from the first start in its {differing[0]}. Starts may differ only in positions, momenta "
            "and the cell. Give other systems runs of their own."
        )
    return fitted


def _check_kicks_suit(atoms: Any) -> None:
    """Refuse constraints that would make kicks unthermal: they must only take out a momentum's forbidden part."""
    roots = np.sqrt(atoms.get_masses())[:, None]

    def allowed(scaled: Array) -> Array:
        copied = atoms.copy()
        copied.set_momenta(scaled * roots)
        return np.asarray(copied.get_momenta() / roots)

    one, other = np.random.RandomState(0).standard_normal((2, len(atoms), 3))
    if abs((allowed(one) * (other - allowed(other))).sum()) > 1e-5:
        names = " and ".join(dict.fromkeys(type(constraint).__name__ for constraint in atoms.constraints))
        raise InputError(f"With {names}, a kick would not give thermal velocities. Use Langevin, and no `kick`.")


class ASE(MolecularModel):
    """Molecular dynamics in ASE. Lengths are in ångström, and the rate is per ps.

    Your functions are given a *frame*, which has the arrays `positions`, `velocities` and `box`, and the method
    `to_ase()`. One that has a second required parameter is also given the time.

    Args:
        atoms: The `ase.Atoms` to start from, in or near A. It is copied with its momenta and constraints, but
            without its calculator.
        calculator: A class, or a function without arguments, that makes the calculator. Each worker calls it once.
        dynamics: A function of `(atoms, rng)` that returns ASE's `Langevin`, `VelocityVerlet` or the like for those
            atoms. Each trial calls it. It must pass on `rng`, the trial's random generator.
        every: The number of time steps between two readings of λ. A run counts each reading as one step.
        order: The order parameter λ: a function of a frame, or one from `farm.order`.
        files: The files and folders that the calculator reads, such as the weights of a learned potential.
        in_a: A function of a frame that is true inside A, or a formula of `order` and `t`, such as "order < 0.3".
            Without it, A is all that lies before the first interface.
        in_b: The same for B. A dict of them names several products. Without it, B begins at the last interface.
        features: What to learn λ from: a function of a frame that returns several numbers, or a list of functions.
        starts: A list of `Atoms` or of files that ASE can read, or a pattern such as "points_*.extxyz", in place of
            `atoms`. They may differ only in positions, momenta and the cell.
        kick: Noise for dynamics that have none, as `{"temperature": 300, "every": 100, "keep": 0.99}`. After that many
            time steps, each velocity is multiplied by `keep`, and gains a random part that holds the temperature, which
            is in kelvin.

    Example:
        >>> from ase.build import bulk
        >>> from ase.calculators.emt import EMT
        >>> from ase.md.langevin import Langevin
        >>> from ase.units import fs
        >>> def dynamics(atoms, rng):
        ...     return Langevin(atoms, 5 * fs, temperature_K=600, friction=0.01 / fs, fixcm=False, rng=rng)
        >>> copper = bulk("Cu", cubic=True)
        >>> model = farm.ASE(copper, calculator=EMT, dynamics=dynamics, order=farm.order.distance(0, 1), every=4)
        >>> model.frame(model.start).to_ase().get_chemical_formula()
        'Cu4'
    """

    _name, _engine_class = "ASE", "farm.engines.ase.engine:AseEngine"
    point_suffixes = (".extxyz",)
    without_noise = 'Use Langevin with friction, or add kick={"temperature": …, "every": …, "keep": …} to the model.'
    without_time = "ASE's dynamics are not given the time. Use OpenMM or LAMMPS for a driven system."
    unrepeatable = "Calculators repeat their bits on one CPU thread, if their reset() forgets all earlier steps."

    def __init__(
        self,
        atoms: Any = None,
        *,
        calculator: Callable[[], Any],
        dynamics: Callable[[Any, Any], Any],
        every: int,
        order: Callable[..., float] | Mapping[str, Any] | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[Any] | None = None,
        kick: Mapping[str, float] | None = None,
    ) -> None:
        require_extra("ase", "farm.ASE", "Install it with pip install ase.")
        from ase import units

        _check_function("calculator", calculator, 0, "EMT, or lambda: LennardJones(rc=3)")
        _check_function("dynamics", dynamics, 2, _DYNAMICS)
        order, features = ready_made(order, features)
        if order is not None and not callable(order):
            raise InputError(f"order must be a function of a frame, or one from farm.order, not {order!r}.")
        self._set_question(order, in_a, in_b, features)

        listed = one_or_many(atoms, starts, "atoms")
        first, *others = (
            it for each in listed for it in (_read(each) if isinstance(each, str | os.PathLike) else [each])
        )
        self._template = first = _checked_copy(first, "atoms" if starts is None else "starts[0]")
        _constrain(first)
        others = [
            _further_start(_checked_copy(other, f"starts[{n}]"), first, f"starts[{n}]")
            for n, other in enumerate(others, 1)
        ]
        if kicks := self._checked_kick(kick):
            _check_kicks_suit(first)
        self._functions = {"calculator": calculator, "dynamics": dynamics}
        charges = first.get_initial_charges() if first.has("initial_charges") else None
        self._particles = Particles(0.1, 1e-3 / units.fs, first.get_masses(), charges, first.get_chemical_symbols())
        try:
            given = by_value((first, calculator, dynamics))
        except Exception as error:
            raise InputError(
                f"The atoms, calculator or dynamics cannot be sent to the workers: {error}. Make the calculator inside "
                "its function, and use no open files, locks or the like from outside it."
            ) from None
        (inputs := Inputs()).add_listed(Path.cwd(), files)
        every = checked_every(every)
        self._settings = {"given": given, "inputs": inputs, "every": every, "kick": kicks}
        self._set_reseed_interval(50, every)
        with before_the_run():
            self._chains: list[Any] = self._engine.call("new_chains", packed(0, first))
            self._start_from_readings([packed(0, start, self._chains) for start in (first, *others)])
            self._settings["saved"] = self._engine.call("prove", self.start)
            self._force_near_start: float = self._engine.call("force_near", self.start)

    def start_measures(self) -> list[float]:
        return [*super().start_measures(), self._force_near_start]

    def describe(self) -> dict[str, Any]:
        settings, atoms = self._settings, self._template
        return self._functions | {
            "atoms": _shared_properties(atoms),
            "info": atoms.info,
            "constraints": list(map(_constraint_described, atoms.constraints)),
            "start": self.plain(self.start)[1:],
            **settings["inputs"].describe(),
            "order": self._order_function,
            "every": settings["every"],
            "kick": settings["kick"] and settings["kick"]._asdict(),
        }

    def point_text(self, state: Array, title: str) -> str:
        import ase.io

        frame, text = self._frame(state), io.StringIO()
        assert isinstance(frame, _FrameOfAtoms)
        atoms = frame.to_ase()
        atoms.info = {"comment": title}
        ase.io.write(text, atoms, format="extxyz")
        return text.getvalue()

    def _readings_in(self, file: str) -> list[Array]:
        readings = []
        for given in _read(file):
            # Few formats hold constraints, tags or masses, so those are the model's.
            if not np.array_equal(given.numbers, (atoms := self._template.copy()).numbers):
                raise InputError(f"{file} has other atoms than the model, or has them in another order.")
            if given.cell.any():
                atoms.set_cell(given.cell, apply_constraint=False)
            atoms.set_positions(given.positions, apply_constraint=False)
            atoms.set_momenta(given.get_momenta())
            readings.append(packed(0, _checked_copy(atoms, file), self._chains))
        return readings

    def _frame(self, state: Array) -> Frame:
        from ase.cell import Cell

        (_, cell, positions, momenta), periodic = unpacked(state, len(self._template)), self._template.pbc.tolist()
        assert self._particles.masses is not None
        box = None if not any(periodic) else cell if cell.any(axis=1).all() else Cell(cell).complete().array
        frame = _FrameOfAtoms(positions, momenta / self._particles.masses[:, None], box)
        frame.periodic, frame._template, frame._cell = periodic, self._template, cell
        return frame
