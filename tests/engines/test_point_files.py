"""Points go out as each engine's own files, and come back as starts and as states to shoot from."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from marks import needs

import farm
from farm.api.stored_model import from_workflow
from farm.config.files import read_workflow
from farm.config.starters import write_starter

pytestmark = pytest.mark.long


def begun(name, folder, monkeypatch, **settings):
    """A starter's model, and its run up to the first interface."""
    pytest.importorskip("ase" if name == "gromacs" else name.replace("nucleation", "lammps"), reason="needs the extra")
    monkeypatch.chdir(folder)
    write_starter(name, folder)
    model, keys = from_workflow("workflow.toml"), read_workflow(Path("workflow.toml")).tables["sampling"]
    farm.run(
        model, out="run.zarr", seed=1, until=0, **keys | {"points": 4, "walkers": 2, "equilibration": 10} | settings
    )
    return model


@pytest.mark.parametrize(
    ("name", "suffix", "tolerance"),
    [
        ("lammps", ".data", 1e-12),
        ("openmm", ".xml", 1e-12),
        ("ase", ".extxyz", 1e-7),
        pytest.param("gromacs", ".gro", 2e-2, marks=[pytest.mark.engines, needs("gmx")]),
    ],
)
def test_a_point_comes_back_from_its_file(name, suffix, tolerance, tmp_path, monkeypatch):
    model = begun(name, tmp_path, monkeypatch)
    points = farm.points("run.zarr", interface=0, count=3, out=f"points{suffix}", model=model)
    assert [Path(each).name for each in points.file.values] == [f"points_{n:04d}{suffix}" for n in range(3)]
    shots = farm.shoot("run.zarr", f"points_*{suffix}", trials=1, model=model)
    np.testing.assert_allclose(model.order(shots.state.values), model.order(points.state.values), atol=tolerance)
    for saved, read in zip(points.state.values, shots.state.values, strict=True):
        np.testing.assert_allclose(model.frame(read).velocities, model.frame(saved).velocities, atol=tolerance)
    with pytest.raises(farm.InputError, match="there already"):
        farm.points("run.zarr", interface=0, count=2, out=f"points{suffix}", model=model)
    with pytest.raises(farm.InputError, match=f"Use {suffix}"):
        farm.points("run.zarr", interface=0, out="points.xml" if suffix != ".xml" else "points.gro", model=model)

    if name in ("lammps", "gromacs"):
        again = from_workflow("workflow.toml", [f"model.starts='points_*{suffix}'"])
    else:
        source = Path("model.py").read_text()
        given = "atoms,  # the start" if name == "ase" else "positions=[(0, 0, 0), (0.3, 0, 0)],  # the start"
        Path("model.py").write_text(source.replace(given, f"starts='points_*{suffix}',  #"))
        again = from_workflow("workflow.toml")
    np.testing.assert_allclose(again.order(again.starts), model.order(points.state.values), atol=tolerance)


def test_plain_lammps_starts_from_a_point_of_a_box_that_breathes(tmp_path, monkeypatch):
    model = begun("nucleation", tmp_path, monkeypatch, interfaces=[3, 120], basin=3, trials=1, points=1, walkers=1)
    points = farm.points("run.zarr", interface=0, count=1, out="points.data", model=model)
    script = "import lammps; lmp = lammps.lammps(cmdargs=['-screen', 'none', '-log', 'none']); "
    script += "lmp.commands_list(['units lj', 'read_data points_0000.data']); print(lmp.get_thermo('vol'))"
    loading = "from farm.engines.lammps.library import _load_mpi_wheel; _load_mpi_wheel(); "
    volume = subprocess.run([sys.executable, "-c", loading + script], capture_output=True, text=True, check=True).stdout
    (state,) = points.state.values
    assert float(volume) == pytest.approx(model.box_of(state).volume, rel=1e-12)
    assert float(volume) != pytest.approx(model.box_of(model.start).volume, rel=1e-6)
    (read,) = farm.shoot("run.zarr", ["points_0000.data"], trials=1, model=model).state.values
    np.testing.assert_allclose(model.frame(read).positions, model.frame(state).positions, atol=1e-9)
