"""`benchmarks/ase_rates.py` has the precise comparison with ASE run alone."""

import runpy
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, build, constraints
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.md import nose_hoover_chain
from ase.md.andersen import Andersen
from ase.md.bussi import Bussi
from ase.md.langevin import Langevin
from ase.md.nose_hoover_chain import NoseHooverChainNVT
from ase.md.nptberendsen import NPTBerendsen
from ase.md.nvtberendsen import NVTBerendsen
from ase.md.verlet import VelocityVerlet
from ase.units import fs, kB
from engine_checks import assert_pure, assert_trials_all_differ, assert_workers_change_no_bit, model_of, trajectory
from helpers import ROOT
from marks import exhaustive

import farm
from farm.models.base import digest

KICK = {"temperature": 300, "every": 3, "keep": 0.6}


class Springs:
    def __init__(self, stiffness=0.5):
        self.stiffness = stiffness

    def get_forces(self, atoms):
        return -self.stiffness * (atoms.positions - np.arange(len(atoms))[:, None])


class Tiring(Springs):
    def get_forces(self, atoms):
        self.stiffness *= 0.99
        return super().get_forces(atoms)


def langevin(atoms, rng):
    return Langevin(atoms, 5 * fs, temperature_K=300, friction=0.02 / fs, fixcm=False, rng=rng)


def newton(atoms, rng):
    return VelocityVerlet(atoms, 5 * fs)


def first_x(frame):
    return frame.positions[0, 0]


def chain(*held, x=0.0, **keys):
    keys = {"momenta": np.eye(3), "constraint": list(held)} | keys
    return Atoms("HCO", [(x, 0, 0), (1, 1, 1), (2, 2, 2)], **keys)


def springs(atoms=None, **keys):
    keys = {"calculator": Springs, "dynamics": langevin, "order": first_x, "every": 2} | keys
    return farm.ASE(None if "starts" in keys else chain() if atoms is None else atoms, **keys)


def test_100_trials_from_one_state_all_differ():
    assert_trials_all_differ(springs())


@pytest.mark.long
def test_a_trial_is_pure_with_neighbour_lists_and_a_changing_cell():
    def barostat(atoms, rng):
        return NPTBerendsen(atoms, 5 * fs, temperature_K=300, pressure_au=0.1, compressibility_au=1)

    atoms = build.bulk("Cu") * (2, 1, 1)
    atoms.set_momenta([(1, 2, 0), (-1, -2, 0)])
    model = springs(
        atoms, calculator=lambda: SumCalculator([EMT(), LennardJones(epsilon=0.01)]), dynamics=barostat, kick=KICK
    )
    assert_pure(model, 2)
    volumes = [model.box_of(state).volume for state in trajectory(model, 2).state]
    assert volumes[0] == pytest.approx(atoms.get_volume())
    assert len(set(volumes)) == 3


@pytest.mark.long
@pytest.mark.newest
@pytest.mark.parametrize("kind", ["NoseHooverChainNVT", "IsotropicMTKNPT", "MTKNPT"])
def test_nose_hoover_chains_go_on_from_a_stored_state_as_in_plain_ase(kind):
    def chained(atoms, rng):
        pressure = {} if kind.endswith("NVT") else {"pressure_au": 0.01, "pdamp": 200 * fs}
        return getattr(nose_hoover_chain, kind)(atoms, 5 * fs, temperature_K=300, tdamp=30 * fs, **pressure)

    atoms = build.bulk("Cu") * (2, 1, 1)
    atoms.set_momenta([(1, 2, 0), (-1, -2, 0)])
    faint = {"temperature": 300, "every": 4, "keep": 1 - 1e-15}
    model = springs(atoms, calculator=EMT, dynamics=chained, kick=faint)
    state = model.start
    for _ in range(5):
        state = trajectory(model, 1, state=state).state[-1]
    atoms.calc = EMT()
    chained(atoms, None).run(10)
    np.testing.assert_allclose(model.frame(state).to_ase().get_momenta(), atoms.get_momenta(), atol=1e-5)
    np.testing.assert_allclose(model.frame(state).box, atoms.cell.array, atol=1e-6)
    kicked = springs(atoms, calculator=EMT, dynamics=chained, kick=KICK)
    assert_pure(kicked, 2)


def test_the_steps_are_those_of_ase_and_the_time_is_in_ps():
    """The only kick comes first, and is next to nothing."""
    model, atoms = springs(dynamics=newton, kick={"temperature": 1e-30, "every": 99, "keep": 1 - 1e-15}), chain()
    atoms.calc = Springs()
    newton(atoms, None).run(10)
    frames = trajectory(model, 5)
    found = model.frame(frames.state[-1])
    np.testing.assert_allclose(found.to_ase().positions, atoms.positions, atol=1e-12)
    np.testing.assert_allclose(found.to_ase().get_momenta(), atoms.get_momenta(), atol=1e-12)
    np.testing.assert_allclose(found.velocities, atoms.get_velocities(), atol=1e-12)
    assert frames.time[-1] == pytest.approx(0.05)


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda atoms, rng: Bussi(atoms, 5 * fs, 300, 100 * fs, rng=rng),
        lambda atoms, rng: Andersen(atoms, 5 * fs, 300, 0.3, rng=rng),
        lambda atoms, rng: langevin(atoms, None),
    ],
    ids=["Bussi", "Andersen", "NumPy's own generator"],
)
def test_other_noise_is_new_in_each_trial_and_repeats(dynamics):
    assert springs(dynamics=dynamics).prepare() == []


def test_kicks_respect_constraints_and_give_the_rest_their_temperature():
    held = constraints.FixAtoms([0]), constraints.FixBondLength(1, 2)
    model = springs(chain(*held), dynamics=newton, every=1, kick=KICK | {"every": 1, "keep": 0})
    frames = [model.frame(state).to_ase() for state in trajectory(model, 600).state[1:]]
    np.testing.assert_allclose([each.get_distance(1, 2) for each in frames], 3**0.5)
    assert not np.any([each.positions[0] for each in frames])
    energies = np.array([each.get_kinetic_energy() for each in frames]) / (kB * 300)
    assert abs(energies.mean() - 5 / 2) < 4 * (5 / 2 / len(energies)) ** 0.5


def restarting_velocities(atoms, rng):
    atoms.set_momenta(rng.standard_normal((3, 3)))
    return langevin(atoms, rng)


def berendsen(atoms, rng):
    return NVTBerendsen(atoms, 5 * fs, temperature_K=350, taut=100 * fs)


def test_a_memory_too_slow_for_the_proof_stops_the_run():
    class Filling(Springs):
        calls = 0

        def get_forces(self, atoms):
            self.calls += 1
            return super().get_forces(atoms) + 0.1 * (self.calls // 500)

    model = springs(calculator=Filling)
    with pytest.raises(farm.RunError, match=r"not the one that was saved: it differs in its forces by 0\.\d"):
        [trajectory(model, 2) for _ in range(70)]


def test_audits_change_no_bit():
    model = springs()
    assert len({trajectory(model, 1).state.tobytes() for _ in range(70)}) == 1


def test_dynamics_that_move_the_atoms_only_later_stop_the_run():
    def wrapping(atoms, rng):
        atoms.positions[atoms.positions > 5] -= 5
        return langevin(atoms, rng)

    model = springs(dynamics=wrapping)
    state = trajectory(model, 1).state[-1]
    state[11] = 6
    with pytest.raises(farm.RunError, match="must leave the atoms as they are"):
        trajectory(model, 1, 1, state)


def swapping(atoms, rng):
    dynamics = langevin(atoms, rng)
    dynamics.attach(lambda: atoms.set_atomic_numbers([8, 6, 1]))
    return dynamics


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        exhaustive({"dynamics": newton}, "The dynamics have no noise.*kick"),
        ({"dynamics": lambda atoms, rng: NoseHooverChainNVT(atoms, fs, 320, 50 * fs), "kick": KICK}, "is at 320"),
        ({"dynamics": lambda atoms, rng: langevin(atoms, np.random.default_rng(1))}, "would not continue.*`rng`"),
        ({"dynamics": restarting_velocities}, "would not continue"),
        ({"kick": KICK | {"temperature": 200}}, "is 200, and the Langevin thermostat is at 300"),
        ({"dynamics": berendsen, "kick": KICK}, "is 300, and the NVTBerendsen thermostat is at 350"),
        ({"dynamics": swapping}, "changed the time step or the elements"),
        ({"dynamics": lambda atoms, rng: langevin(atoms.copy(), rng)}, "made for the atoms that it is given"),
        ({"dynamics": lambda atoms: None}, "dynamics must be a function that makes"),
        ({"calculator": Tiring}, "must not remember earlier steps"),
        ({"calculator": lambda: Springs(1e40)}, "blew up"),
        ({"calculator": EMT()}, "calculator must be a function that makes"),
        ({"calculator": lambda: Path("weights").read_text()}, r"FileNotFoundError.*, line.*`files`"),
        ({"atoms": 3}, "must be an ase.Atoms"),
        ({"atoms": chain(pbc=True)}, "no cell vector"),
        ({"atoms": chain(constraints.FixLinearTriatomic([(0, 1, 2)])), "kick": KICK}, "With FixLinearTriatomic"),
        ({"starts": [chain(), chain(masses=[2, 12, 16])]}, r"starts\[1\] differs .* masses"),
        ({"starts": [chain(constraints.FixAtoms([0])), chain(constraints.FixAtoms([1]))]}, "constraints"),
        ({"starts": [chain(constraints.FixBondLength(0, 1), x=x) for x in (0, 0.2)]}, "constraints"),
    ],
)
def test_bad_input_names_its_cause(keys, message):
    with pytest.raises(farm.InputError, match=message):
        springs(**keys).prepare()


@pytest.mark.long
def test_files_travel_and_all_that_matters_is_in_the_fingerprint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def model(stiffness="1", **keys):
        Path("weights").write_text(stiffness)
        return springs(calculator=lambda: Springs(float(Path("weights").read_text())), files=["weights"], **keys)

    changes = [{"stiffness": "2"}, *({"atoms": chain(constraints.Hookean(0, 1, k, 1))} for k in (1, 2))]
    assert len({digest(model(**keys)) for keys in ({}, {}, *changes)}) == 4


@pytest.mark.long
def test_a_run_with_regions_features_and_starts_exports_its_paths(tmp_path):
    def model():
        return springs(
            starts=[chain(x=x, cell=[(0, 9, 9), (9, 0, 9), (0, 0, 0)], pbc=(1, 1, 0)) for x in (0, -0.1)],
            in_a="order < 0.05",
            in_b={"up": lambda f: f.positions[0, 0] >= 0.4 and f.positions[0, 1] > 0, "down": "order >= 0.4"},
            features=[first_x, {"use": "distance", "first": 0, "second": 1}],
        )

    sampling = {"interfaces": [0.1, 0.25], "points": 20, "trials": 3, "equilibration": 16, "learn": False, "seed": 1}
    result = farm.run(own := model(), out=tmp_path / "run", workers=1, **sampling)
    assert (result.product_share > 0).all()
    paths = farm.paths(tmp_path / "run", count=2, trajectories=True, model=own, out=tmp_path / "p.xyz", workers=1)
    read = ase.io.read(tmp_path / "p.xyz", ":")
    assert [each.positions[0, 0] for each in read] == pytest.approx(paths.frame_order.values)
    assert (str(read[0].symbols), read[0].pbc.tolist(), read[0].cell[0].tolist()) == ("HCO", [1, 1, 0], [0, 9, 9])
    assert own.features(own.starts)[:, 1] == pytest.approx([3**0.5, 3.21**0.5])


def test_the_template_runs_and_repeats(tmp_path):
    """As a copy: code inside the package is not sent to the engine's process."""
    assert model_of(shutil.copytree(ROOT / "farm/templates/ase", tmp_path / "ase")).prepare() == []


@pytest.mark.exhaustive
def test_the_workers_change_no_bit():
    assert_workers_change_no_bit(springs(), interfaces=[0.1, 0.25, 0.4], points=20, trials=3, equilibration=16)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["langevin", "kicks"])
def test_the_rate_is_that_of_ase_run_alone(name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    z, error = runpy.run_path(str(ROOT / "benchmarks/ase_rates.py"))[name](events=250, points=1500)
    assert abs(z) < 3.5
    assert error < 0.12


@pytest.mark.long
def test_a_changed_calculator_is_noticed_even_if_the_steps_do_not_repeat(tmp_path):
    def model(stiffness):
        weights.write_text(str(stiffness))
        made = springs(calculator=lambda: Springs(float(weights.read_text())))
        made.repeatable = False
        return made

    weights = tmp_path / "weights"
    sampling = {"interfaces": [0.1, 0.2], "points": 10, "trials": 2, "equilibration": 16, "seed": 1, "workers": 1}
    first = farm.run(model(0.5), out=tmp_path / "run", **sampling)
    assert farm.run(model(0.5), out=tmp_path / "run", **sampling).rate == first.rate
    with pytest.raises(farm.InputError, match="forces at the model's start are not what they were"):
        farm.run(model(0.51), out=tmp_path / "run", **sampling)
