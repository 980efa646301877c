"""farm.OpenMM runs the model that the user wrote, or says why not."""

import importlib.util

import numpy as np
import pytest
from engine_checks import trajectory

import farm
from farm.models.base import digest

if importlib.util.find_spec("openmm") is None:
    pytest.skip("needs the openmm extra", allow_module_level=True)

import openmm
from openmm import app

REFERENCE = openmm.Platform.getPlatformByName("Reference")
POSITIONS, VELOCITIES = np.array([(0, 0, 0), (0.32, 0, 0.05)]), np.array([(0.3, 0.1, 0), (-0.2, 0.4, 0.1)])
KICK = {"temperature": 300, "every": 10, "keep": 0.9}
FAINT = KICK | {"every": 999, "keep": 1 - 1e-15}
needs_python_force = pytest.mark.skipif(not hasattr(openmm, "PythonForce"), reason="needs OpenMM 8.5")


def dimer(*forces, parameter="k"):
    system, bond = openmm.System(), openmm.CustomBondForce(f"{parameter} * (r - 0.3)^2")
    system.addParticle(12), system.addParticle(12)
    bond.addGlobalParameter(parameter, 200)
    bond.addBond(0, 1)
    for force in (bond, *forces):
        system.addForce(force)
    return system


def langevin():
    return openmm.LangevinMiddleIntegrator(300, 5, 0.002)


def model_of(system=None, integrator=None, **keys):
    start = {} if "starts" in keys else {"positions": POSITIONS, "velocities": VELOCITIES}
    keys = {"order": farm.order.distance(0, 1), "every": 5, "platform": "Reference"} | start | keys
    return farm.OpenMM(system or dimer(), integrator or langevin(), **keys)


def context_of(system, integrator, velocities=VELOCITIES):
    context = openmm.Context(system, integrator, REFERENCE)
    context.setPositions(POSITIONS)
    context.setVelocities(velocities)
    return context


def restored_at_each_reading(model, readings, state=None):
    for key in range(readings):
        state = trajectory(model, 1, key, state).state[-1]
    return state


def assert_as_in(context, model, state, tolerance=1e-6):
    expected = context.getState(getPositions=True).getPositions(asNumpy=True)
    np.testing.assert_allclose(model.frame(state).positions, expected / expected.unit, atol=tolerance)


def codes(model):
    return [each.code for each in model.prepare()]


def custom(*computations, **variables):
    """A leapfrog with the faintest noise, which first sets the global variables in `computations`."""
    integrator = openmm.CustomIntegrator(0.002)
    for name, value in ({"scale": 1} | variables).items():
        integrator.addGlobalVariable(name, value)
    for each in computations:
        integrator.addComputeGlobal(*each.split(" = "))
    integrator.addComputePerDof("v", "v + scale * dt * f / m + 1e-9 * gaussian")
    integrator.addComputePerDof("x", "x + dt * v")
    return integrator


def test_an_order_force_does_not_tie_its_atoms_together_for_a_barostat():
    system, centres = openmm.System(), openmm.CustomCentroidBondForce(2, "distance(g1, g2)")
    system.addForce(gas := openmm.NonbondedForce())
    gas.setNonbondedMethod(gas.CutoffPeriodic)
    gas.setCutoffDistance(0.1)
    for _ in range(6):
        system.addParticle(40), gas.addParticle(0, 0.1, 0)
    system.addForce(openmm.MonteCarloBarostat(10, 300, 1))
    centres.addBond([centres.addGroup([0]), centres.addGroup([1, 2, 3])])
    keys = {"positions": np.random.default_rng(1).uniform(0, 2, (6, 3)), "velocities": None}
    plain, measured = (
        trajectory(model_of(system, order=order, **keys), 20).state for order in (farm.order.distance(0, 1), centres)
    )
    np.testing.assert_array_equal(measured[:, 1:], plain[:, 1:])
    positions = measured[:, 12:30].reshape(-1, 6, 3)
    np.testing.assert_allclose(measured[:, 0], np.linalg.norm(positions[:, 0] - positions[:, 1:4].mean(axis=1), axis=1))


def test_an_order_force_has_its_parameters_in_the_state_and_follows_the_integrator():
    order = openmm.CustomBondForce("gain + 0 * r")
    order.addGlobalParameter("gain", 3)
    order.addBond(0, 1)
    model = model_of(integrator=custom("gain = gain + 1"), order=order)
    end = restored_at_each_reading(model, 2)
    assert end[0] == 13
    assert end[24:].tolist() == [13, 200, 1]


def test_a_start_has_the_parameters_and_variables_of_its_state():
    context = context_of(dimer(), integrator := custom())
    context.setParameter("k", 50)
    integrator.setGlobalVariableByName("scale", 2)
    state = context.getState(getPositions=True, getVelocities=True, getParameters=True, getIntegratorParameters=True)
    bare = context.getState(getPositions=True, getVelocities=True)
    model = model_of(integrator=custom(), starts=[state, bare])
    assert model.starts[:, 24:].tolist() == [[50, 2], [200, 1]]
    integrator.step(50)
    assert_as_in(context, model, restored_at_each_reading(model, 10))
    (note,) = model.prepare()
    assert "k = 50 in place of 200; scale = 2 in place of 1" in note.text
    assert digest(model) != digest(model_of(integrator=custom(), starts=[bare, bare]))


@pytest.mark.parametrize("velocities", [0 * VELOCITIES, VELOCITIES * [[0], [1]]], ids=["all", "one of two baths"])
def test_nose_hoover_starts_at_rest(velocities):
    def thermostat():
        integrator = openmm.NoseHooverIntegrator(0.002)
        for atoms in [[0], [1]] if velocities.any() else [[0, 1]]:
            integrator.addSubsystemThermostat(atoms, [], 300, 10, 300, 10)
        return integrator

    model = model_of(integrator=thermostat(), velocities=velocities, kick=FAINT)
    context = context_of(dimer(), plain := thermostat(), velocities)
    plain.step(50)
    assert_as_in(context, model, restored_at_each_reading(model, 10))


def dpd():
    integrator = openmm.DPDIntegrator(1e-12, 1, 1.0, 0.002)
    integrator.setParticleType(1, 1)
    integrator.addTypePair(0, 1, 40, 0.8)
    return integrator


@pytest.mark.parametrize(
    "make",
    [
        lambda: openmm.LangevinIntegrator(1e-12, 5, 0.002),
        lambda: openmm.MTSLangevinIntegrator(1e-12, 5, 0.004, [(0, 2)]),
        lambda: openmm.MTSIntegrator(0.004, [(0, 2)]),
        lambda: openmm.AMDIntegrator(0.002, 1, 2),
        pytest.param(dpd, marks=pytest.mark.skipif(not hasattr(openmm, "DPDIntegrator"), reason="needs OpenMM 8.3")),
    ],
    ids=["Langevin", "MTSLangevin", "MTS", "AMD", "DPD"],
)
def test_other_integrators_go_on_through_restores_as_in_one_context(make):
    model = model_of(integrator=make(), kick=FAINT | {"temperature": 1e-12})
    context = context_of(dimer(), plain := make())
    plain.step(50)
    assert_as_in(context, model, restored_at_each_reading(model, 10))
    assert (model._notes, model._changing, model.uses_time) == ((), [], False)


def test_steps_of_varying_length_follow_the_same_path_or_are_refused():
    model = model_of(integrator=openmm.VariableLangevinIntegrator(1e-12, 5, 1e-6), platform="CPU")
    context, state = context_of(dimer(), plain := openmm.VariableLangevinIntegrator(1e-12, 5, 1e-6)), None
    for key in range(10):
        frames = trajectory(model, 1, key, state)
        state = frames.state[-1]
        plain.stepTo(context.getTime()._value + frames.time[-1])
    assert_as_in(context, model, state, 1e-4)
    with pytest.raises(farm.InputError, match="would not continue"):
        model_of(integrator=openmm.VariableVerletIntegrator(1e-6), platform="CPU", kick=KICK)


@pytest.mark.parametrize(
    ("integrator", "forces", "message"),
    [
        (openmm.NoseHooverIntegrator(250, 10, 0.002), [], "is 300, and the NoseHooverIntegrator is at 250"),
        (openmm.LangevinMiddleIntegrator(310, 1, 0.002), [], "LangevinMiddleIntegrator is at 310"),
        (openmm.MTSLangevinIntegrator(310, 1, 0.002, [(0, 1)]), [], "kT of the MTSLangevinIntegrator is at 310"),
        (openmm.VerletIntegrator(0.002), [openmm.AndersenThermostat(200, 1)], "AndersenThermostat is at 200"),
        (openmm.AMDIntegrator(0.002, 1, 2), [], r"half a time step behind.*cool the atoms by about 0\.5%"),
    ],
)
def test_a_kick_that_would_change_the_temperature_is_refused(integrator, forces, message):
    with pytest.raises(farm.InputError, match=message):
        model_of(dimer(*forces), integrator, kick=KICK)


def test_a_kick_suits_velocity_verlet_and_a_thermostat_that_is_off():
    for integrator in openmm.MTSIntegrator(0.002, [(0, 1)]), openmm.LangevinMiddleIntegrator(10, 0, 0.002):
        model_of(integrator=integrator, kick=KICK)


@pytest.mark.parametrize(
    ("integrator", "steady", "with_a_clock"),
    [
        (custom("k = k + 1"), ["openmm_ramp"], ["openmm_changing"]),
        (custom("N = N + 1", "scale = min(1, N / 1e6)", N=0), ["openmm_ramp"], ["openmm_changing"]),
        (custom("k = k + 1e-3 * energy"), ["openmm_changing"], ["openmm_changing"]),
        (custom("tally = tally + 1", "scale = 2", tally=0), [], []),
    ],
)
def test_a_ramp_in_an_integrator_is_named(integrator, steady, with_a_clock):
    model = model_of(integrator=integrator)
    assert (codes(model), codes(model.with_clock())) == (steady, with_a_clock)


def test_what_only_a_python_loop_would_change_is_named():
    class Annealing(openmm.LangevinMiddleIntegrator):
        def step(self, steps):
            self.setTemperature(0.99 * self.getTemperature())
            super().step(steps)

    system, length = dimer(parameter="Time"), openmm.CustomBondForce("r")
    length.addBond(0, 1)
    app.Metadynamics(system, [app.BiasVariable(length, 0.1, 0.6, 0.05)], 300, 5, 1, 100)
    (note,) = model_of(system, Annealing(300, 5, 0.002)).prepare()
    assert note.code == "openmm_frozen"
    assert all(word in note.text for word in ("parameter Time", "Metadynamics", "Annealing.step"))


def pushing(strength):
    return strength, np.array([(strength, 0, 0), (0, 0, 0)], float)


def push_by_the_time(state):
    return pushing(max(0, min(state.getTime()._value - 50, 10)))


def push_by_the_count(state):
    return pushing(min(state.getStepCount() // 1000, 10))


CALLS = []


def push_by_memory(state):
    CALLS.append(1)
    return pushing(len(CALLS) // 400)


@needs_python_force
@pytest.mark.long
def test_a_python_force_that_reads_a_clock_is_found_out():
    assert model_of(dimer(openmm.PythonForce(push_by_the_time))).uses_time
    assert codes(model_of(dimer(openmm.PythonForce(push_by_the_count)))) == ["openmm_ramp"]


@needs_python_force
@pytest.mark.long
def test_a_memory_too_slow_for_the_proof_stops_the_run():
    model = model_of(dimer(openmm.PythonForce(push_by_memory)), every=20)
    with pytest.raises(farm.RunError, match=r"not the one that was saved: it differs in its energy.*growing bias"):
        restored_at_each_reading(model, 70)


def test_audits_change_no_bit():
    model = model_of(platform="CPU")
    assert len({trajectory(model, 2).state.tobytes() for _ in range(70)}) == 1


def test_a_state_whose_order_is_not_the_saved_one_is_refused():
    length = openmm.CustomBondForce("r")
    length.addBond(0, 1)
    model = model_of(order=length)
    state = model.start.copy()
    state[0] = 0.4
    with pytest.raises(farm.RunError, match=r"λ was 0\.4, and is now 0\.3238"):
        trajectory(model, 1, 1, state)
