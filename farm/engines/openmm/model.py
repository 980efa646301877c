"""Molecular dynamics in OpenMM, from the user's System and Integrator."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import one_or_many
from farm.engines import proof
from farm.engines.hosted import before_the_run, require_extra
from farm.engines.kick import Kick
from farm.engines.molecular import MolecularModel, checked_every, ready_made
from farm.engines.openmm import ramps, sending
from farm.engines.openmm.files import as_state_xml, read_start
from farm.errors import InputError
from farm.models.regions import Given, GivenFeatures, Products
from farm.notices import Notice, notice
from farm.order.frame import Frame, Particles

_HIDDEN_STATE = ("RPMDIntegrator", "QTBIntegrator", "CompoundIntegrator")
_HEADER = 3
_GAS_CONSTANT = 0.00831446261815324  # in kJ/mol/K
_OWN_NAME = b"farm_model_".hex() + "[0-9a-f]{24}"


def _vectors(name: str, value: Any, rows: int, units: Any) -> Array:
    """Check and convert a Quantity, a list of them, or plain numbers to an array of (rows, 3) in these `units`."""

    def bare(each: Any) -> Any:
        return each.value_in_unit(units) if hasattr(each, "value_in_unit") else each

    try:
        array = np.array([bare(row) for row in bare(value)], dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be {rows} rows of three numbers, in {units} or with units: {error}") from None
    if array.shape != (rows, 3):
        raise InputError(f"{name} must have the shape ({rows}, 3) for this system, not {array.shape}.")
    if len(broken := np.argwhere(~np.isfinite(array))):
        raise InputError(f"{name} has a value that is NaN or infinite, in row {broken[0, 0]}.")
    return array


class _Start(NamedTuple):
    positions: Array
    velocities: Array | None
    box: Array | None


def _start(given: Any, name: str, count: int) -> _Start:
    """Read a start from positions, a dict with a start's fields, or an openmm.State. `name` opens any message."""
    import openmm
    from openmm import unit

    if isinstance(given, openmm.State):
        state, given = given, {"box": given.getPeriodicBoxVectors()}
        for field, read in (("positions", state.getPositions), ("velocities", state.getVelocities)):
            with contextlib.suppress(openmm.OpenMMException):
                given[field] = read(asNumpy=True)
    given = given if isinstance(given, Mapping) else {"positions": given}
    if given.get("positions") is None or not given.keys() <= set(_Start._fields):
        raise InputError(f"{name}a start needs positions, and may add velocities and box. This has {list(given)}.")
    velocities, box, speed = given.get("velocities"), given.get("box"), unit.nanometer / unit.picosecond
    start = _Start(
        _vectors(f"{name}positions", given["positions"], count, unit.nanometer),
        None if velocities is None else _vectors(f"{name}velocities", velocities, count, speed),
        None if box is None else _vectors(f"{name}box", box, 3, unit.nanometer),
    )
    if start.box is not None:
        try:
            openmm.System().setDefaultPeriodicBoxVectors(*start.box)
        except openmm.OpenMMException as error:
            raise InputError(f"{name}box: {error}") from None
    return start


def _starts(system: Any, positions: Any, velocities: Any, box: Any, starts: Any) -> list[_Start]:
    """Read all starts from the constructor's arguments. If one has a box, the others get the default box."""
    given, count = one_or_many(positions, starts, "positions"), system.getNumParticles()
    if starts is None:
        return [_start({"positions": positions, "velocities": velocities, "box": box}, "", count)]
    if velocities is not None:
        raise InputError('velocities go with positions. Give those of starts as {"positions": …, "velocities": …}.')
    read = [_start(start, f"starts[{number}]: ", count) for number, start in enumerate(given)]
    if box is None and all(start.box is None for start in read):
        return read
    usual = system.getDefaultPeriodicBoxVectors() if box is None else box
    usual = _start({"positions": read[0].positions, "box": usual}, "", count).box
    return [start._replace(box=usual) if start.box is None else start for start in read]


@contextlib.contextmanager
def _in_box(system: Any, box: Array | None) -> Iterator[None]:
    """Make `box` the system's default for a while, since that sets the PME grid. A copy would lack what XML lacks."""
    usual = system.getDefaultPeriodicBoxVectors()
    system.setDefaultPeriodicBoxVectors(*(usual if box is None else box))
    try:
        yield
    finally:
        system.setDefaultPeriodicBoxVectors(*usual)


def _draws_noise(part: Any) -> bool:
    """Whether an integrator or a force draws random numbers, at a strength above zero."""
    if hasattr(part, "getComputationStep"):
        steps = (part.getComputationStep(index)[2] for index in range(part.getNumComputations()))
        return any(re.search(r"\b(gaussian|uniform)\b", step) for step in steps)
    strengths = ("getFriction", "getTemperature", "getDefaultCollisionFrequency")
    values = (getattr(part, name)() for name in strengths if hasattr(part, name))
    return hasattr(part, "setRandomNumberSeed") and all(value / value.unit > 0 for value in values)


def _temperature(parts: list[Any]) -> float:
    """Find the temperature of the first integrator or force that has one, or else 0."""
    for part in parts:
        for name in ("getTemperature", "getDefaultTemperature"):
            if hasattr(part, name):
                value = getattr(part, name)()
                return float(value / value.unit)
    return 0.0


def _thermostats(parts: list[Any], values: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    """Yield the name and temperature of each integrator or force that holds one. `values` are those of a start."""
    for part in parts:
        name = type(part).__name__
        if hasattr(part, "getNumThermostats"):
            yield from ((name, _temperature([part.getThermostat(i)])) for i in range(part.getNumThermostats()))
        elif hasattr(part, "getGlobalVariableName"):
            if "kT" in map(part.getGlobalVariableName, range(part.getNumGlobalVariables())):
                yield f"kT of the {name}", values.get("kT", part.getGlobalVariableByName("kT")) / _GAS_CONSTANT
        elif _draws_noise(part) and _temperature([part]) and getattr(part, "getFrequency", lambda: 1)():
            yield name, values.get(getattr(part, "Temperature", str)(), _temperature([part]))


def _masses_and_charges(system: Any) -> tuple[Array, Array | None]:
    import openmm

    def plain(values: Iterator[Any]) -> Array:
        return np.array([each / each.unit for each in values])

    masses = plain(map(system.getParticleMass, atoms := range(system.getNumParticles())))
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce) and force.getNumParticles() == len(atoms):
            return masses, plain(force.getParticleParameters(atom)[0] for atom in atoms)
    return masses, None


class OpenMM(MolecularModel):
    """Molecular dynamics in OpenMM. Lengths are in nm and times in ps, so the rate is per ps.

    Your functions are given a *frame*, which has the arrays `positions`, `velocities` and `box`. One that has a second
    required parameter is also given the time.

    Args:
        system: The `openmm.System` to simulate. It is copied.
        integrator: Its integrator, which is copied too. The dynamics must draw random numbers, or have a `kick`.
        positions: The positions to start from, in or near A.
        order: The order parameter λ: a function of a frame, one from `farm.order`, or an `openmm.Force` whose energy
            is λ. The atoms do not feel that force.
        every: The number of time steps between two readings of λ. A run counts each reading as one step.
        velocities: The velocities to start with. By default they are drawn once, at the thermostat's temperature.
        box: The three box vectors of the start. By default they are the system's.
        topology: An `openmm.app.Topology`, which gives the atoms of exported paths their elements.
        platform: The OpenMM platform, such as "CPU", "CUDA", or "Reference", which is fastest for a few particles.
        properties: The platform's properties, as for an `openmm.Context`. By default the CPU uses one thread.
        in_a: A function of a frame that is true inside A, or a formula of `order` and `t`, such as "order < 0.3".
            Without it, A is all that lies before the first interface.
        in_b: The same for B. A dict of them names several products. Without it, B begins at the last interface.
        features: What to learn λ from: a function of a frame that returns several numbers, or a list of functions.
        starts: Several starts, in place of `positions`. Each is an array of positions, an `openmm.State`, or a dict
            with "positions" and perhaps "velocities" and "box". A State's parameters take the place of the system's.
            Files of States or .pdb files serve too, as a list or as a pattern such as "points_*.xml".
        time_parameter: The name of a global parameter of the forces. It is set to the time before each time step.
        kick: Noise for dynamics that have none, as `{"temperature": 300, "every": 100, "keep": 0.99}`. After that many
            time steps, each velocity is multiplied by `keep`, and gains a random part that holds the temperature, which
            is in kelvin.

    Example:
        >>> import openmm
        >>> system = openmm.System()
        >>> system.addParticle(12), system.addParticle(12)
        (0, 1)
        >>> bond = openmm.CustomBondForce("12 * (1 - ((r - 0.4) / 0.1)^2)^2")  # wells at 0.3 and 0.5 nm
        >>> _ = bond.addBond(0, 1), system.addForce(bond)
        >>> model = farm.OpenMM(
        ...     system,
        ...     openmm.LangevinMiddleIntegrator(300, 20, 0.005),
        ...     positions=[(0, 0, 0), (0.3, 0, 0)],
        ...     order=farm.order.distance(0, 1),
        ...     every=10,
        ...     platform="Reference",
        ... )
        >>> model.frame(model.start).positions[1].tolist()
        [0.3, 0.0, 0.0]
    """

    _name, _engine_class = "OpenMM", "farm.engines.openmm.engine:OpenMMEngine"
    _export_scale = 10
    point_suffixes = (".xml",)
    without_noise = (
        'Add kick={"temperature": …, "every": …, "keep": …} to the model, or use a LangevinMiddleIntegrator with '
        "friction, a BrownianIntegrator or an AndersenThermostat."
    )
    without_time = "Give a force a global parameter for the time, and name it as time_parameter."
    unrepeatable = "OpenMM repeats them on the Reference platform, and on the CPU platform with one thread."

    def __init__(
        self,
        system: Any,
        integrator: Any,
        *,
        positions: Any = None,
        order: Any = None,
        every: int,
        velocities: Any = None,
        box: Any = None,
        topology: Any = None,
        platform: str = "CPU",
        properties: Mapping[str, Any] | None = None,
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[Any] | None = None,
        time_parameter: str | None = None,
        kick: Mapping[str, Any] | None = None,
    ) -> None:
        require_extra("openmm", "farm.OpenMM")
        import openmm

        for name, value, kind in (("system", system, openmm.System), ("integrator", integrator, openmm.Integrator)):
            if not isinstance(value, kind):
                raise InputError(f"{name} must be an openmm.{kind.__name__}, not a {type(value).__name__}.")
        order, features = ready_made(order, features)
        if order is not None and not callable(order) and not isinstance(order, openmm.Force):
            raise InputError(f"order must be a function of a frame, or an openmm.Force whose energy is λ: {order!r}.")
        every = checked_every(every)
        kicks = self._checked_kick(kick)
        self._check_dynamics(system, integrator, every, kicks)

        force = sending.as_xml("order", order) if isinstance(order, openmm.Force) else None
        self._set_question(order, in_a, in_b, features)

        if starts is not None:
            starts = list(map(read_start, one_or_many(positions, starts, "positions")))
        count, self._given = system.getNumParticles(), _starts(system, positions, velocities, box, starts)
        self._names, (masses, charges) = ["X"] * count, _masses_and_charges(system)
        if topology is not None:
            self._names = [atom.element.symbol if atom.element else atom.name for atom in topology.atoms()]
            if len(self._names) != count:
                raise InputError(f"topology has {len(self._names):,} atoms, and the system {count:,}. They must match.")
        self._particles = Particles(masses=masses, charges=charges, names=self._names)

        platform = platform.getName() if isinstance(platform, openmm.Platform) else platform
        # On a GPU, steps are fast and a new context is slow.
        self._set_reseed_interval(2000 if platform in ("CPU", "Reference") else 200_000, every)
        chosen = {"Threads": "1", "DeterministicForces": "true"} if platform == "CPU" else {}
        chosen |= {name: str(v).lower() if isinstance(v, bool) else str(v) for name, v in (properties or {}).items()}
        # A short probe can miss sums whose order varies only now and then.
        self.repeatable = platform == "Reference" or (
            chosen.get("DeterministicForces") == "true" and chosen.get("Threads", "1") == "1"
        )
        if platform == "OpenCL":
            chosen.pop("DeterministicForces", None)  # it has no such switch, so only the probe can tell
        self._periodic = system.usesPeriodicBoundaryConditions()
        with _in_box(system, self._given[0].box):
            self._xml: dict[str, Any] = {"system": sending.as_xml("system", system)}
            self._xml |= {"integrator": sending.as_xml("integrator", integrator), "order": force}
            self._functions = [each for xml in self._xml.values() for each in sending.python_functions(xml)]
            self._settings = {name: xml and sending.with_code(xml) for name, xml in self._xml.items()} | {
                "every": every,
                "platform": platform,
                "properties": chosen,
                "lost": sending.lost_settings(system, integrator, self._xml["system"], self._xml["integrator"]),
                "kick": kicks,
            }
            if time_parameter is not None:
                self._set_time_parameter(time_parameter)
            temperature = _temperature([integrator, *system.getForces()]) or (kicks.temperature if kicks else 0.0)
            self._temperature = temperature
            with before_the_run():
                call, self._values = self._engine.call, self._values_of_states([None] if starts is None else starts)
                for values in self._values if kicks else ():
                    for thermostat in _thermostats([integrator, *system.getForces()], values):
                        self._settings["kick"].check_temperature(*thermostat)
                pairs = enumerate(zip(self._given, self._values, strict=True), 1)
                firsts = [(*start, values, temperature, seed) for seed, (start, values) in pairs]
                self._start_from_readings([call("first_state", *each) for each in firsts])
                self._settings["chains"] = call("chains")
                self._check_copy(system, integrator.getIntegrationForceGroups())
                self._settings["saved"] = call("saved", self.start)
                call("prove", firsts[0])
                self._find_ramps(system, integrator)

    def _values_of_states(self, starts: Sequence[Any]) -> list[dict[str, Any]]:
        """Find for each start the parameters and integrator's variables that it changes, and leave a note of them."""
        import openmm

        found, phrases = [], []
        for start in starts:
            is_state = isinstance(start, openmm.State)
            changes = self._engine.call("overridden", sending.as_xml("starts", start)) if is_state else {}
            if (name := self._settings.get("time_parameter")) in changes:
                phrases.append(f"not {name} = {changes.pop(name)[0]:g}, since the model's time begins at 0")
            phrases += [
                name if np.ndim(value) else f"{name} = {value:g} in place of {usual:g}"
                for name, (value, usual) in changes.items()
            ]
            found.append({name: value for name, (value, _) in changes.items()})
        if phrases:
            self._notes += (notice("openmm_state", changes="; ".join(dict.fromkeys(phrases))),)
        return found

    def _find_ramps(self, system: Any, integrator: Any) -> None:
        """Find all that would make the dynamics change as they go on. Give it the model's time, or leave a note."""
        self._settings["reads_time"], reads_steps = self._engine.call("clocks_read", self.start)
        self.timed_dynamics |= self._settings["reads_time"]
        parameters = self._engine.call("parameters")
        clocks, changing = ramps.own_changes(integrator, parameters)
        self._clocks = clocks + ["the count of steps"] * reads_steps
        self._changing = list(dict.fromkeys(self._clocks + changing))
        fixed = [name for name in parameters if name not in (*changing, self._settings.get("time_parameter"))]
        if phrases := ramps.left_out(system, integrator, fixed):
            self._notes += (notice("openmm_frozen", what=" and ".join(phrases)),)

    def prepare(self) -> list[Notice]:
        if self._clocks and not self.question.clocked:
            return [*super().prepare(), notice("openmm_ramp", names=", ".join(self._clocks))]
        if self._changing:
            return [*super().prepare(), notice("openmm_changing", names=", ".join(self._changing))]
        return super().prepare()

    def _check_copy(self, system: Any, groups: int) -> None:
        """Check that a restored start has the energy and forces that it has in the user's own System."""
        import openmm

        from farm.engines.openmm.engine import energy_and_forces

        restored, frame = self._engine.call("energy_and_forces_of", self.start), self._frame(self.start)
        platform = openmm.Platform.getPlatformByName(self._settings["platform"])
        context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform, self._settings["properties"])
        context.setPositions(frame.positions)
        for name in self._values[0].keys() & set(context.getParameters()):
            context.setParameter(name, self._values[0][name])
        expected = energy_and_forces(context, groups)
        tolerance = proof.EXACT if self._settings["platform"] == "Reference" else 0.1 * proof.APPROXIMATE
        for name, right in expected.items():
            size = np.max(abs(right))
            if (difference := np.max(abs(restored[name] - right))) > tolerance * (size + 1):
                raise InputError(
                    f"A trial would not continue this simulation. The {name} of the start, up to {size:.6g} in your "
                    f"System, would be off by {difference:.2g}. Some force has a setting that OpenMM's XML leaves "
                    "out, or a PythonForce does not give the same values twice."
                )

    def _set_time_parameter(self, parameter: Any) -> None:
        if not isinstance(parameter, str):
            raise InputError(f"time_parameter must be the name of a force's global parameter, not {parameter!r}.")
        if re.search(rf'<Parameter default="[^"]*" name="{re.escape(parameter)}"', self._settings["order"] or ""):
            raise InputError(
                f"order is a Force that uses the time, {parameter}, so it would be out of date whenever a walker "
                "restarts. Give a function order(frame, t) instead."
            )
        self._settings["time_parameter"], self.timed_dynamics = parameter, True

    def _check_dynamics(self, system: Any, integrator: Any, every: int, kick: Kick | None) -> None:
        """Refuse dynamics that have no noise, do not suit the kick, or could not be continued by a trial."""
        if kick and re.search("Drude|Brownian", name := type(integrator).__name__):
            raise InputError(
                f"A kick gives every particle thermal velocities, which does not suit a {name}. Leave out `kick`, and "
                "use an integrator with noise of its own, such as DrudeLangevinIntegrator or BrownianIntegrator."
            )
        if not kick and not any(map(_draws_noise, (integrator, *system.getForces()))):
            raise InputError(
                f"The dynamics have no noise: neither this {type(integrator).__name__} nor any force draws random "
                f"numbers, so all trials from a point would be the same. {self.without_noise}"
            )
        if any(kind.__name__ in _HIDDEN_STATE for kind in type(integrator).__mro__):
            raise InputError(
                f"A {type(integrator).__name__} has variables of its own that a trial cannot restore. Use a "
                "LangevinMiddleIntegrator, or a NoseHooverIntegrator with a `kick`."
            )
        for force in system.getForces():
            name = type(force).__name__
            if "Barostat" in name and force.getFrequency() and every % force.getFrequency():
                raise InputError(
                    f"every is {every}, and the {name} moves every {force.getFrequency()} steps. Each trial restarts "
                    "its count, so short trials would miss moves. Make `every` a multiple of its frequency."
                )

    def start_measures(self) -> list[float]:
        return [*super().start_measures(), float(self._settings["saved"].value)]

    def describe(self) -> dict[str, Any]:
        parts = {
            name: re.sub(r' (randomSeed|openmmVersion)="[^"]*"', "", value) if isinstance(value, str) else value
            for name, value in (self._settings | self._xml).items()
            if name not in ("chains", "lost", "kick", "saved", "reads_time")
        }
        kick, lost = self._settings["kick"], {f"{number}.{name}": v for number, name, v in self._settings["lost"]}
        optional = {"kick": kick and kick._asdict(), "settings": lost, "Python forces": self._functions}
        parts |= {name: value for name, value in optional.items() if value}
        if self._functions:
            # The name under which a workflow's file is imported depends on its folder.
            parts = {name: re.sub(_OWN_NAME, "", v) if isinstance(v, str) else v for name, v in parts.items()}
        parts["properties"] = {name: v for name, v in self._settings["properties"].items() if "Index" not in name}
        parts |= {"order": self._order_function or parts["order"]}
        parts |= {"positions": self._given[0].positions, "velocities": self._given[0].velocities}
        parts["also the values of States"] = repr([sorted(values.items()) for values in self._values])
        return parts | ({"starts": self._given} if len(self._given) > 1 else {})

    def point_text(self, state: Array, title: str) -> str:
        return as_state_xml(self._frame(state))

    def _readings_in(self, file: str) -> list[Array]:
        start = _start(read_start(file), f"{file}: ", len(self._names))
        if start.box is None or not self._periodic:
            start = start._replace(box=self._frame(self.plain(self.start)).box)
        return [self._engine.call("first_state", *start, self._values[0], self._temperature, 1)]

    def _frame(self, state: Array) -> Frame:
        count = len(self._names)
        rows = state[_HEADER : _HEADER + 9 + 6 * count].reshape(-1, 3)
        return Frame(rows[3 : 3 + count], rows[3 + count :], rows[:3] if self._periodic else None)
