"""The tutorials run as written, in an empty folder, and their answers are right.

To renew a page's outputs and pictures, run its test with FARM_REWRITE=1.
"""

from pathlib import Path
from typing import ClassVar

import matplotlib.pyplot as plt
import numpy as np
import pytest
from batch_jobs import needs_slurm
from exact.passage import Passage
from many_states import three_wells, z_scores
from scipy import sparse
from scipy.sparse import linalg
from systems import TRIPLE_WELL_RATE
from tutorials import follow, quoted_rate

import farm
from farm.api.stored_model import from_workflow


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def z_of(result, exact):
    return abs((result.rate - exact) / result.rate_error)


def assert_quotes(page, result):
    """Another processor may give other bits, and so an independent estimate."""
    rate, error = quoted_rate(page)
    assert abs(rate - result.rate) < 3.5 * np.hypot(error, result.rate_error)
    assert 0.5 < error / result.rate_error < 2


def master_equation(half):
    """Independent of the page's recursion."""
    count = np.arange(151.0)
    made = 20 + 180 / (1 + (half / np.maximum(count, 1e-9)) ** 4)
    time = 1 / (made + count)
    step = np.diag((made * time)[:-1], 1) + np.diag((count * time)[1:], -1)
    return Passage(step, count, time, 20, count >= 150)


@pytest.mark.exhaustive
def test_the_gene_switch():
    pytest.importorskip("libsbml", reason="needs the sbml extra")
    page = follow("gene-switch.md")
    result, study, paths, exact_rate = (page[name] for name in ("result", "study", "paths", "exact_rate"))
    exact = master_equation(90)
    assert exact_rate(90) == pytest.approx(exact.rate, rel=1e-5)
    assert abs(paths.path_duration - exact.path_duration(25)) < 3.5 * paths.path_duration_error
    assert result.reliable
    assert z_of(result, exact.rate) < 3.5
    assert study.attrs["reliable"]
    assert (z_of(study, np.array([exact_rate(half) for half in study.K.values.tolist()])) < 3.5).all()
    assert_quotes("gene-switch.md", result)


def upper_share(energy, kT=0.2):
    """Of the reactive current across x = 0, for dt → 0: the current through a grid of resistors exp(energy / kT)."""
    x, y = np.meshgrid(np.linspace(-0.85, 0.9, 71), np.linspace(-1.2, 2.4, 145), indexing="ij")
    root, cell = np.exp(-energy(x, y) / kT / 2).ravel(), np.arange(x.size).reshape(x.shape)
    first = np.concatenate([cell[:-1].ravel(), cell[:, :-1].ravel()])
    second = np.concatenate([cell[1:].ravel(), cell[:, 1:].ravel()])
    links = sparse.csr_array((root[first] * root[second], (first, second)), shape=(x.size, x.size))
    links = links + links.T
    # Paths are measured from the bottom of the well, since some leave x < −0.85 high up, well on their way.
    in_a, in_b = ((x + 1) ** 2 + y**2 < 0.09).ravel(), (x >= x.max()).ravel()
    free, committor = ~in_a & ~in_b, 1.0 * in_b
    balance = (sparse.diags_array(links.sum(axis=1)) - links)[free][:, free]
    committor[free] = linalg.spsolve(balance.tocsc(), (links @ committor)[free])
    before, after = cell[34], cell[35]
    current = root[before] * root[after] * (committor[after] - committor[before])
    return current[y[0] > 0.55].sum() / current.sum()


@pytest.mark.long
def test_the_two_channels():
    page = follow("two-channels.md")
    checked, result, upper = page["checked"], page["result"], page["upper"]
    assert page["EXACT"] == TRIPLE_WELL_RATE
    assert z_of(checked, TRIPLE_WELL_RATE) > 3.5
    assert not checked.reliable
    assert any("The survey finds" in warning for warning in checked.warnings)
    assert (result.order_used, result.reliable) == ("learned", True)
    assert z_of(result, TRIPLE_WELL_RATE) < 3.5
    assert abs(upper.average - upper_share(page["energy"])) < 3.5 * upper.average_error
    assert_quotes("two-channels.md", result)


@pytest.mark.exhaustive
def test_steering():
    pytest.importorskip("lammps", reason="needs the lammps extra")
    result = follow("steering.md")["result"]
    assert result.reliable
    assert not Path("bond.zarr/superseded/revision_001/blocks_000000_000001/interface_0001").exists()
    plain = farm.run(from_workflow("bond.toml"), interfaces=result.interfaces.values, error=0.2, seed=2)
    assert abs(result.rate - plain.rate) < 3.5 * np.hypot(result.rate_error, plain.rate_error)


@pytest.mark.exhaustive
def test_three_states():
    rates = follow("three-states.md")["rates"]
    assert rates.reliable
    assert abs(z_scores(rates, three_wells().exact)).max() < 3.5


class TestOnSlurm:
    pytestmark: ClassVar = [*needs_slurm, pytest.mark.exhaustive, pytest.mark.timeout(3600)]

    def test_nucleation(self):
        pytest.importorskip("lammps", reason="needs the lammps extra")
        result = follow("nucleation.md")["result"]
        assert result.sizes["block"] > 1
        assert list(Path("droplet.zarr").glob("driver/files/logs/worker_*.log"))
        assert result.reliable
        assert_quotes("nucleation.md", result)
