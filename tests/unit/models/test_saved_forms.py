"""SBML files and the inputs of engines mean the same, whichever editor or archiver saved them."""

import gzip
import zipfile

import numpy as np
import pytest
from helpers import ROOT
from lammps_scripts import needs_lammps

import farm
from farm.engines.gromacs.model import _parameters
from farm.order.plumed_bridge import reading

STARTERS = ROOT / "farm/templates"
each_encoding = pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])


def saved(path, text, encoding):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding, "replace"))
    return path


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "mes études λ"


@pytest.fixture
def sbml(tmp_path):
    text = pytest.importorskip("sbml_text").sbml_file(tmp_path).read_text()
    return text.replace("<model ", '<model name="Gène, 5 µM" ')


def network(path):
    return list(farm.Reactions.from_sbml(path)._understood())


@each_encoding
@pytest.mark.parametrize("declared", ["UTF-8", "UTF-16", "ISO-8859-1", "ANSI"])
def test_sbml_in_any_encoding_whatever_it_declares(encoding, declared, sbml, folder, tmp_path):
    path = saved(folder / "gène.XML", sbml.replace("UTF-8", declared), encoding)
    assert network(path) == network(tmp_path / "model.xml")


def test_sbml_in_archives(sbml, tmp_path):
    (tmp_path / "MODEL.XML.GZ").write_bytes(gzip.compress(sbml.encode()))
    with zipfile.ZipFile(tmp_path / "Model.ZIP", "w") as archive:
        for name in ("model/", "__MACOSX/model/._gene.xml", "model/README.txt"):
            archive.writestr(name, "")
        archive.writestr("model/gene.xml", sbml)
    assert network(tmp_path / "MODEL.XML.GZ") == network(tmp_path / "Model.ZIP") == network(tmp_path / "model.xml")
    with zipfile.ZipFile(tmp_path / "Model.ZIP", "a") as archive:
        archive.writestr("model/mutant.xml", sbml)
    with pytest.raises(farm.InputError, match="must hold one SBML file, and has 2"):
        network(tmp_path / "Model.ZIP")


@each_encoding
def test_mdp_and_plumed_files(encoding, folder):
    mdp = saved(folder / "run.mdp", "dt = 0.004 ; durée\nRef_T = 200\n", encoding)
    assert _parameters(mdp, None).values == {"dt": "0.004", "reft": "200"}
    plumed = saved(folder / "plumed.dat", "d: DISTANCE ATOMS=1,4 # in Å\n", encoding)
    assert [action.text for action in reading.read(plumed)[0]] == ["d: DISTANCE ATOMS=1,4"]


@needs_lammps
@pytest.mark.long
def test_a_lammps_script_in_utf_16(folder):
    saved(folder / "liaisons é.in", (STARTERS / "lammps/system.in").read_text(encoding="utf-8"), "utf-16")
    script = saved(folder / "système.in", 'include "liaisons é.in"\n', "utf-16")
    keys = {"order": "length", "every": 10, "variables": {"barrier": 5}}
    np.testing.assert_array_equal(
        farm.LAMMPS(script, **keys).start, farm.LAMMPS(STARTERS / "lammps/system.in", **keys).start
    )
