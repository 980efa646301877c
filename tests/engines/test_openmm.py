import importlib.util
import runpy
import shutil
import sys

import numpy as np
import pytest
from engine_checks import (
    PERIOD,
    PUSH,
    STARTS,
    WELL,
    assert_a_clocked_run_resumes_travels_and_replays,
    assert_exact_by_a_deadline,
    assert_exact_in_the_well,
    assert_pure,
    assert_rates_agree,
    assert_runs_without_order,
    assert_the_engine_gets_the_time,
    assert_trials_all_differ,
    assert_workers_change_no_bit,
    model_of,
    trajectory,
)
from helpers import ROOT
from reference import z_score

import farm
from farm.config.models import load_model
from farm.models.base import digest

if importlib.util.find_spec("openmm") is None:
    pytest.skip("needs the openmm extra", allow_module_level=True)

import openmm
from openmm import app, unit

TEMPLATE = "farm/templates/openmm"
SMALL = {"interfaces": [0.32, 0.35, 0.38], "points": 20, "trials": 2, "equilibration": 16}
KICK = {"temperature": 300, "every": 3, "keep": 0.9}


def first_x(frame):
    return frame.positions[0, 0]


def particle(integrator=None, *forces, **keys):
    system = openmm.System()
    system.addParticle(1)
    well = openmm.CustomExternalForce("x^4/4 - x^2/2")
    well.addParticle(0)
    for force in (well, *forces):
        system.addForce(force)
    keys = {"positions": [(-1, 0, 0)], "order": first_x, "every": 1, "platform": "Reference"} | keys
    return farm.OpenMM(system, integrator or openmm.LangevinMiddleIntegrator(10, 1, 0.1), **keys)


def faint_kick(temperature):
    return {"temperature": temperature, "every": 1000, "keep": 1 - 1e-15}


def brownian():
    temperature = WELL["epsilon"] / 2 * unit.kilojoule_per_mole / unit.MOLAR_GAS_CONSTANT_R
    return openmm.BrownianIntegrator(temperature, 1, WELL["dt"])


def two_starts(**keys):
    return particle(brownian(), positions=None, starts=[[(x, 0, 0)] for x in STARTS], **keys)


def push():
    force = openmm.CustomExternalForce(f"-{PUSH} * sin({2 * np.pi / PERIOD} * clock) * x")
    force.addGlobalParameter("clock", 0)
    force.addParticle(0)
    return force


def driven_well(**keys):
    return particle(brownian(), push(), time_parameter="clock", **keys)


def water(friction=1.0, barostat=True, integrator=None, **keys):
    """PME, constraints, a remover of drift and a barostat: all that could carry over from one trial to the next."""
    field, modeller = app.ForceField("tip3p.xml"), app.Modeller(app.Topology(), [])
    modeller.addSolvent(field, boxSize=openmm.Vec3(1.3, 1.3, 1.3))
    system = field.createSystem(modeller.topology, nonbondedMethod=app.PME, nonbondedCutoff=0.5)
    if barostat:
        system.addForce(openmm.MonteCarloBarostat(1, 300, 2))
    integrator = integrator or openmm.LangevinMiddleIntegrator(300, friction, 0.001)
    keys = {"positions": modeller.positions, "topology": modeller.topology, "order": first_x, "every": 4} | keys
    return farm.OpenMM(system, integrator, **keys)


def test_100_trials_from_one_state_all_differ():
    assert_trials_all_differ(particle())


def test_a_trial_is_pure_on_the_platform_with_one_generator_per_process():
    assert_pure(particle())


@pytest.mark.long
def test_a_trial_of_water_at_constant_pressure_is_pure_and_keeps_its_box():
    model = water()
    assert model.prepare() == []
    assert_pure(model)
    end = trajectory(model, 25).state[-1]
    boxes = [model.atoms(state)[2][0, 0] for state in (model.start, *trajectory(model, 1, 5, end).state)]
    assert boxes[0] == pytest.approx(13)
    assert abs(boxes[2] - boxes[1]) < abs(boxes[1] - boxes[0]) / 2
    names, positions, _ = model.atoms(end)
    assert names[:3] == ["O", "H", "H"]
    assert np.linalg.norm(positions[0] - positions[1]) == pytest.approx(0.9572, abs=1e-3)


def test_with_faint_noise_a_trial_continues_the_trajectory_it_came_from():
    model = water(friction=1e-12, barostat=False)
    whole = trajectory(model, 6)
    np.testing.assert_allclose(trajectory(model, 3, 2, whole.state[3]).state, whole.state[3:], atol=1e-3)
    np.testing.assert_allclose(whole.time, 0.004 * np.arange(7))


def test_nose_hoover_goes_on_through_restores_as_in_one_context():
    def thermostat():
        return openmm.NoseHooverIntegrator(100, 2, 0.05)

    model = particle(thermostat(), velocities=[(1, 2, 0)], kick=faint_kick(100))
    state = model.start
    for key in range(40):
        state = trajectory(model, 1, key, state).state[-1]
    system = openmm.XmlSerializer.deserialize(model._settings["system"])
    context = openmm.Context(system, plain := thermostat(), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions([(-1, 0, 0)])
    context.setVelocities([(1, 2, 0)])
    plain.step(40)
    expected = context.getState(getVelocities=True).getVelocities(asNumpy=True) / (unit.nanometer / unit.picosecond)
    np.testing.assert_allclose(model._view(state).velocities, expected, atol=1e-6)
    assert abs(expected[0, 1] - 2) > 0.1


def test_kicks_give_rigid_water_its_temperature_and_keep_a_trial_pure():
    model = water(
        barostat=False, integrator=openmm.VerletIntegrator(1e-5), every=1, kick=KICK | {"every": 1, "keep": 0}
    )
    assert model.prepare() == []
    assert_pure(model, steps=2)
    velocities = np.array([model._view(each).velocities for each in trajectory(model, 30).state[1:]])
    masses = np.resize([15.99943, 1.007947, 1.007947], velocities.shape[1])
    degrees_of_freedom = 30 * (2 * len(masses) - 3)
    found = (masses[:, None] * velocities**2).sum() / 0.0083144626 / degrees_of_freedom
    assert abs(z_score(found, 300 * (2 / degrees_of_freedom) ** 0.5, 300)) < 4


def test_kicks_allow_for_the_half_step_by_which_a_leapfrog_lags():
    """With a new velocity at every step, x ← x − dt² x / 2 + dt √kT ξ. Without the allowance, the half is lost."""
    system, dt = openmm.System(), 0.5
    system.addForce(well := openmm.CustomExternalForce("(x^2 + y^2 + z^2) / 2"))
    for index in range(200):
        system.addParticle(index > 0)
        well.addParticle(index)
    kick = {"temperature": 1 / 0.0083144626, "every": 1, "keep": 0}
    keys = {"order": first_x, "every": 40, "platform": "Reference", "kick": kick}
    model = farm.OpenMM(system, openmm.VerletIntegrator(dt), positions=np.ones((200, 3)), **keys)
    positions = np.array([model._view(each).positions for each in trajectory(model, 21).state[2:]])
    assert (positions[:, 0] == 1).all()
    exact, moved = 1 / (1 - dt**2 / 4), positions[:, 1:]
    assert abs(z_score((moved**2).mean(), exact * (2 / moved.size) ** 0.5, exact)) < 4


def test_settings_that_the_xml_loses_are_kept():
    system = openmm.System()
    for mass in (15.6, 0.4):
        system.addParticle(mass)
    system.addForce(drude := openmm.DrudeForce())
    drude.addParticle(1, 0, -1, -1, -1, -1, 1e-3, 1, 1)
    system.addForce(pull := openmm.CustomBondForce("-3200 * r"))
    pull.addBond(0, 1)

    def build(wall):
        integrator = openmm.DrudeLangevinIntegrator(300, 5, 1, 20, 0.0005)
        integrator.setMaxDrudeDistance(wall)
        keys = {"order": farm.order.distance(0, 1), "every": 100, "platform": "Reference"}
        return farm.OpenMM(system, integrator, positions=[(0, 0, 0), (0.015, 0, 0)], **keys)

    free, held = build(0.03), build(0.018)
    assert free.order(trajectory(free, 30).state)[-1] == pytest.approx(3200 / 138935, rel=0.05)
    assert held.order(trajectory(held, 30).state)[-1] <= 0.0181
    assert digest(free) != digest(held)


@pytest.mark.newest
@pytest.mark.skipif(not hasattr(openmm, "PythonForce"), reason="needs OpenMM 8.5")
def test_a_python_force_travels_with_its_code_and_one_with_a_memory_fails_the_proof(tmp_path):
    def build(factor):
        (tmp_path / "model.py").write_text(
            "import farm, openmm\ncalls = []\n"
            "def spring(state):\n"
            "    calls.append(1)\n"
            f"    x, k = state.getPositions(asNumpy=True)._value, {factor}\n"
            "    return k / 2 * (x**2).sum(), -k * x\n"
            "system = openmm.System()\nsystem.addParticle(1)\nsystem.addForce(openmm.PythonForce(spring))\n"
            "model = farm.OpenMM(system, openmm.BrownianIntegrator(1e-9, 1, 0.1), positions=[(1, 0, 0)], every=1,\n"
            "    order=lambda frame: frame.positions[0, 0], platform='Reference')\n"
        )
        return load_model({"use": "model.py:model"}, tmp_path)

    model = build(2)
    np.testing.assert_allclose(model.order(trajectory(model, 3).state), 0.8 ** np.arange(4), atol=1e-4)
    assert digest(build(3)) != digest(model)
    with pytest.raises(farm.InputError, match=r"would not continue this simulation.* in the positions"):
        build("1 + 0.01 * (len(calls) > 30)")


def test_the_variables_of_a_custom_integrator_are_part_of_the_state():
    integrator = openmm.CustomIntegrator(0.5)
    integrator.addGlobalVariable("count", 0)
    integrator.addPerDofVariable("total", 0)
    integrator.addComputeGlobal("count", "count + 1")
    integrator.addComputePerDof("total", "total + count")
    integrator.addComputePerDof("x", "total + 1e-6 * gaussian")
    model = particle(integrator)
    later = trajectory(model, 2, 2, trajectory(model, 3).state[-1])
    np.testing.assert_allclose(model.order(later.state), [6, 10, 15], atol=1e-4)


@pytest.mark.parametrize("build", [particle, water])
def test_a_force_can_be_the_order_parameter_and_is_not_felt(build):
    force = openmm.CustomExternalForce("1000 * x")
    force.addParticle(0)
    plain, measured = build(platform="Reference"), build(platform="Reference", order=force)
    expected = 1000 * plain.order(trajectory(plain, 5).state)
    np.testing.assert_allclose(measured.order(trajectory(measured, 5).state), expected, rtol=1e-9)


def test_an_engine_that_may_not_repeat_its_bits_still_runs_and_says_what_that_costs():
    model = particle(platform="CPU", properties={"Threads": 2})
    result = farm.run(model, seed=1, workers=1, interfaces=[-0.95, -0.85], points=8, equilibration=0)
    assert result.rate > 0
    assert any("does not repeat its bits" in warning for warning in result.warnings)


def test_the_fingerprint_follows_the_dynamics_and_not_the_seed():
    seeded = openmm.LangevinMiddleIntegrator(10, 1, 0.1)
    seeded.setRandomNumberSeed(7)
    assert digest(particle(seeded)) == digest(particle()) != digest(particle(openmm.BrownianIntegrator(10, 1, 0.1)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: particle(openmm.VerletIntegrator(0.1)), "no noise.*VerletIntegrator.*kick.*LangevinMiddle"),
        (lambda: particle(openmm.LangevinMiddleIntegrator(300, 0, 0.1)), "no noise"),
        (lambda: particle(openmm.RPMDIntegrator(2, 300, 1, 0.1)), "restore"),
        (lambda: particle(brownian(), kick=KICK), "does not suit a BrownianIntegrator"),
        (lambda: water(every=3), "multiple of its frequency"),
        (lambda: particle(positions=[(0, 0)]), r"positions must have the shape \(1, 3\)"),
        (lambda: particle(positions=[(0, 0, np.nan)]), "NaN"),
        (lambda: particle(positions=[(0, 0, 0)] * unit.kelvin), "positions must be"),
        (lambda: particle(every=0.5), "every is the number of time steps"),
        (lambda: particle(order="x"), "order must be a function"),
        (lambda: particle(order=lambda frame: frame.positions[0]), "test_openmm.py, line .* one plain number"),
        (lambda: particle(order=lambda frame: frame.positions.fill(0)), "read-only"),
        (lambda: particle(order=lambda frame, t: [t]), "test_openmm.py, line .* one plain number"),
        (lambda: particle(in_a=lambda frame: frame.positions.fill(0)).prepare(), "in_a raised .*read-only"),
        (lambda: particle(in_b="state[0] > 1"), "cannot be used here"),
        (lambda: particle(starts=[[(0, 0, 0)]]), "either positions, or starts"),
        (lambda: particle(positions=None, starts=[(0, 0, 0)]), r"starts\[0\]: positions must have the shape"),
        (lambda: particle(positions=None, starts=[{"x": 1}]), r"starts\[0\]: a start needs positions"),
        (lambda: two_starts(velocities=[(0, 0, 0)]), "velocities go with positions"),
        (lambda: particle(time_parameter="clock"), "no force has a global parameter 'clock'"),
        (lambda: driven_well(order=push()), "order is a Force that uses the time"),
        (lambda: particle(platform="Abacus"), "no 'Abacus'.*Reference"),
        (lambda: farm.OpenMM("system.xml", None, positions=[], order=first_x, every=1), "must be an openmm.System"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(farm.InputError, match=message):
        build()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "openmm", None)
    with pytest.raises(farm.InputError, match=r"pip install '.\[openmm\]'"):
        farm.OpenMM(None, None, positions=[], order=first_x, every=1)


def test_an_exception_in_the_order_function_names_its_line_and_is_no_disk_failure():
    def order(frame):
        if frame.positions[0, 0] > -0.7:
            raise FileNotFoundError("no table")
        return frame.positions[0, 0]

    line = order.__code__.co_firstlineno + 2
    with pytest.raises(farm.RunError, match=rf"order function raised FileNotFoundError: no table \(.*, line {line}\)"):
        farm.run(particle(order=order, velocities=[(0, 0, 0)]), seed=1, workers=1, interfaces=[-0.8, 0.8])


def test_the_polymer_workflow_starts_in_a():
    model = model_of("workflows/polymer_pore")
    assert model.prepare() == []
    assert model.order(model.start[None])[0] < -0.85


@pytest.mark.long
def test_workers_change_no_bit(tmp_path):
    assert_workers_change_no_bit(model_of(shutil.copytree(ROOT / TEMPLATE, tmp_path / "study")), **SMALL)


@pytest.mark.exhaustive
def test_brownian_dynamics_give_the_exact_rate():
    assert_exact_in_the_well(particle(brownian()), 1000, 0.15)


@pytest.mark.exhaustive
def test_the_rate_with_inertia_agrees_with_brute_force():
    model = model_of(TEMPLATE, barrier=9.0)
    sampling = {"interfaces": [0.33, 0.36, 0.39, 0.48], "workers": 1}
    ffs = farm.run(model, seed=1, points=1200, trials=[2, 2, 1], **sampling)
    assert_rates_agree(ffs, farm.run(model, seed=2, method="brute_force", points=3000, **sampling), 0.15)


def test_each_start_has_its_own_box_and_velocities():
    system = openmm.System()
    system.addParticle(1)
    system.setDefaultPeriodicBoxVectors(*3 * np.eye(3))
    system.addForce(pairs := openmm.NonbondedForce())
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.addParticle(0, 0.3, 1)
    context = openmm.Context(system, openmm.VerletIntegrator(0.1), openmm.Platform.getPlatformByName("Reference"))
    context.setPeriodicBoxVectors(*4 * np.eye(3))
    context.setPositions(here := [(1, 0, 0)])
    context.setVelocities([(7, 0, 0)])
    starts = [context.getState(getPositions=True, getVelocities=True), here, context.getState(getPositions=True)]
    starts += [{"positions": here * unit.angstrom, "box": 5 * np.eye(3)}]

    def build(starts):
        return farm.OpenMM(system, openmm.LangevinMiddleIntegrator(300, 1, 0.1), starts=starts, every=1)

    model = build(starts)
    frames = [model._view(each) for each in model.starts]
    assert [each.positions[0, 0] for each in frames] == pytest.approx([1, 1, 1, 0.1])
    assert [model._view(trajectory(model, 1, 1, each).state[-1]).box[0, 0] for each in model.starts] == [4, 3, 4, 5]
    assert frames[0].velocities[0, 0] == 7
    assert len({each.velocities[0, 0] for each in frames}) == 4
    assert digest(build(starts[:3])) != digest(model)


def test_the_time_is_set_before_each_time_step_and_not_each_reading():
    fine, coarse = (driven_well(every=every).with_clock() for every in (1, 5))
    assert fine.order(trajectory(fine, 10).state)[-1] == coarse.order(trajectory(coarse, 2).state)[-1]


def test_a_formula_for_b_says_which_way_the_order_parameter_goes():
    assert [particle(in_b=formula).direction() for formula in ("order > 0.7", "-3 < order < -2.5")] == [1, -1]


def test_the_engine_gets_the_time():
    assert_the_engine_gets_the_time(driven_well())


@pytest.mark.long
def test_order_may_be_left_out_or_take_the_time():
    assert_runs_without_order(two_starts, first_x)


@pytest.mark.long
def test_a_clocked_run_resumes_travels_and_replays(tmp_path):
    assert_a_clocked_run_resumes_travels_and_replays(two_starts, first_x, tmp_path, ".xyz")


@pytest.mark.long
def test_a_driven_well_gives_the_exact_probability():
    assert_exact_by_a_deadline(driven_well(), points=300)


@pytest.mark.exhaustive
def test_hot_alanine_dipeptide_agrees_with_a_plain_loop():
    benchmark = runpy.run_path(str(ROOT / "benchmarks/alanine.py"))
    model = model_of("workflows/alanine_dipeptide", temperature=1500)
    sampling = {"interfaces": benchmark["INTERFACES"], "points": 600, "trials": 2, "equilibration": 64}
    result = farm.run(model, seed=1, workers=1, **sampling)
    rate, error = benchmark["plain_rate"](1500, 80, seed=2)
    error = np.hypot(error, result.rate_error)
    print(f"FFS {float(result.rate):.3g}, plain {rate:.3g}, z = {z_score(result.rate, error, rate):.2f}")
    assert abs(z_score(result.rate, error, rate)) < 3.5
    assert error / rate < 0.3
