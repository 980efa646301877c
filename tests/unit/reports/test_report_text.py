"""The words of a report: its title, its verdict and its methods paragraph. Users' names stay text everywhere."""

import csv
import html
import io
import json
import re
import tarfile

import matplotlib
import numpy as np
import pytest
from helpers import ROOT, SMALL
from marks import exhaustive
from matplotlib.figure import Figure
from stores.write import run

import farm
from farm.plots import learning_plots, panels
from farm.records import Picture
from farm.reports import mechanism

ODD = ["<script>é</script>", "α$x^$β", "=cmd|' /C'!A0", '"a", b', "_y"]


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    """Drawing takes most of a report's time, and test_report.py covers it."""
    monkeypatch.setattr(panels, "_panel", lambda title, note, draw: panels.Panel(title, note, ""))


def text_of(page, pattern):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", re.search(pattern, page, re.S)[1])).split())


def title(page):
    return text_of(page, r"<h1>(.*?)</h1>")


def paragraph(page):
    return text_of(page, r'id="methods">(.*?)</p>')


def verdict(page):
    return text_of(page, r'id="verdict"[^>]*>(.*?)</div>')


def reported(folder, model, **keys):
    result = farm.run(model, out=folder / "run", **SMALL | {"learn": False} | keys)
    return result, farm.report(folder / "run", folder / "run.html", count=5).read_text()


def test_the_paragraph_has_the_runs_own_numbers(tmp_path):
    interfaces = [-0.7, -0.5, -0.3, 0.0, 0.7]
    result, page = reported(tmp_path, farm.maier_stein(0.12), interfaces=interfaces, trials=[4, 3, 3, 1], blocks=2)
    assert title(page) == "Maier–Stein model: rate from x < −0.7 to x ≥ 0.7"
    assert verdict(page).startswith("Reliable No check")
    assert "λ was not checked for a missed channel" in verdict(page)
    for phrase in (
        "ε = 0.12, α = 6.67 and μ = 2, were integrated by the Euler–Maruyama scheme with a time step of 0.02.",
        "The interfaces were at λ = −0.7, −0.5, −0.3, 0 and 0.7.",
        f"{int(result.crossings):,} crossings of the first interface by {2 * int(result.walkers)} independent",
        f"at least {int(result.equilibration):,} time steps; 1,000 of these crossings",
        "trials was 4000, 3000, 3000 and 1000 at the successive interfaces",
        "2 independent blocks",
        f"The rate was {text_of(page, r'class=.value.>(.*?)</dd>')} per unit time",
    ):
        assert phrase in paragraph(page)
    assert not re.search("prun|pilot|learned|unreliable|Rosenbluth|period", paragraph(page))
    assert "J. Chem. Phys. 124, 194111 (2006)" in page
    assert not re.search("streams|landscape", page)


def test_an_unreliable_run_says_why_beside_its_rate_and_in_its_paragraph(tmp_path):
    result, page = reported(tmp_path, farm.maier_stein(), interfaces=[-0.7, -0.6, -0.5], points=8)
    doubt, advice = result.warnings
    assert verdict(page).startswith(f"Not reliable {doubt.replace('`', '')}")
    assert "not rare" in advice
    assert "not rare" not in verdict(page)
    assert "not rare" in page
    assert paragraph(page).endswith("marked this estimate as unreliable.")


def test_brute_force_claims_no_sampling_and_its_counts_give_its_rate(tmp_path):
    result, page = reported(tmp_path, farm.maier_stein(), method="brute_force", points=2000)
    time, arrivals = re.search(r"total time of (\d+), B was reached (\d+) times", paragraph(page)).groups()
    assert int(arrivals) / int(time) == pytest.approx(float(result.rate), rel=1e-3)
    assert not re.search(r"forward flux|trial|interface|\[1", paragraph(page))
    result, page = reported(tmp_path / "soon", farm.maier_stein(), method="brute_force", deadline=20)
    begun, arrivals = re.search(r"Of ([\d,]+) trajectories .* (\d+) reached B in time", paragraph(page)).groups()
    assert int(arrivals) / int(begun.replace(",", "")) == pytest.approx(float(result.probability))


@pytest.mark.long
def test_a_falling_order_parameter_with_several_starts_and_a_period(tmp_path):
    model = farm.SDE(lambda s, t: (s[0] - s[0] ** 3 + 0.1 * np.sin(t),), noise=0.3, dt=0.05, starts=[1, 1.1], order="x")
    _, page = reported(tmp_path, model, interfaces=[0.8, 0.6, 0.4], basin=0.9, period=6.25, choice="random")
    assert title(page).endswith("equation: rate from x > 0.9 to x ≤ 0.4, averaged over a period of 6.25")
    for phrase in ("A was defined by λ > 0.9", "several start states and random phases", "fired at random from"):
        assert phrase in paragraph(page)


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archives")
    for number in (1, 3):
        with tarfile.open(ROOT / f"tests/compatibility/stores/format_{number}.tar.xz") as files:
            files.extractall(folder / str(number), **{"filter": "data"} if hasattr(tarfile, "data_filter") else {})
    return folder


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "heading", "said", "unsaid"),
    [
        ("1/ffs", "equation “well”: rate from λ < −0.7 to λ ≥ −0.2", "trials was 300 at each interface", "Maier"),
        ("1/planned", "Maier–Stein", "chosen by a pilot run.*standard error of 15%", "budget"),
        ("1/bg", "Maier–Stein", "branched growth variant.*was 6 and 2.5 at the .* rounded at random", "Rosenbluth"),
        ("1/rb", "Maier–Stein", "Rosenbluth variant.*was 6 at each.*weighted average", "Metropolis|rounded"),
        ("1/reactions", "network of X: rate from X < 5 to X ≥ 9", r"Gillespie.*\[1\].*sampling \[2, 3\]", "time step"),
        (
            "3/deadline",
            "probability of reaching λ ≥ 5 by t = 40",
            "ran out of time.*The probability was",
            "rate|flux o",
        ),
        ("3/products", "x < -0.7 to up or down", r"“up” \(x > -0.2 and y > 0\).*the edge of B.*for “down”", "learned"),
        ("3/pruned", "Maier–Stein", "was 150 at each.*pruned with a probability of 0.5,", "pilot"),
        (
            "3/learned",
            "rate from x < −0.7 to x ≥ 0.2",
            "which read 2 features.*a neural network.*narrowed.*λ′ = −5.64, ",
            "pruned",
        ),
        exhaustive("3/objects", "model “colony”", "simulation steps", "Euler"),
    ],
)
def test_each_kind_of_run_is_described_as_what_it_was(archives, name, heading, said, unsaid):
    page = farm.report(archives / f"{name}_finished.zarr", archives / "a.html", count=2).read_text()
    assert heading in title(page)
    assert re.search(said, paragraph(page))
    assert not re.search(unsaid, paragraph(page))
    cited = {int(each) for group in re.findall(r"\[([\d, ]+)\]", paragraph(page)) for each in group.split(",")}
    assert cited == set(range(1, page.count("@article") + 1))
    assert "a new one will agree with it only within the errors" in page
    assert 'id="methods"' not in farm.report(archives / f"{name}_unfinished.zarr", archives / "a.html").read_text()


@pytest.mark.long
def test_the_committors_points_are_read_only_if_the_model_can_place_them(archives, monkeypatch):
    counts, real = [], mechanism.tree_committors
    monkeypatch.setattr(mechanism, "tree_committors", lambda run, count: counts.append(count) or real(run, count))
    for name in ("ffs", "bg"):  # the first has a model that is code
        farm.report(archives / f"3/{name}_finished.zarr", archives / "a.html", count=2)
    assert counts == [1, 100]


def test_the_names_of_products_stay_text(tmp_path):
    tests = {name: f"x > -0.4 and y > {0.1 - 0.05 * number}" for number, name in enumerate(ODD[:3])}
    model = farm.maier_stein(in_b=tests | {ODD[3]: "x > -0.4"})
    _, page = reported(tmp_path, model, interfaces=[-0.7, -0.55])
    assert "<script" not in page
    assert [html.unescape(each) for each in re.findall(r"<tr><td>(.*?)</td>", page)[:4]] == ODD[:4]
    assert all(f"for “{name}”" in paragraph(page) for name in ODD[:4])


def drawn_texts(draw):
    """What a picture shows, where mathematics would have been broken into pieces."""
    figure, image = Figure(), io.StringIO()
    draw(figure.subplots())
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image, format="svg")
    return {html.unescape(each) for each in re.findall(r"<text[^>]*>([^<]*)</text>", image.getvalue())}


def test_the_names_of_features_stay_text_in_plots():
    picture = Picture(ODD, [0.2] * 5, [1, 0], [1, 1], [[0, 0, -2], [1, 1, 0]], [])
    assert drawn_texts(lambda ax: learning_plots.importance(picture, ax)) >= set(ODD)
    assert drawn_texts(lambda ax: learning_plots.committor_map(picture, [], ax)) >= set(ODD[:2])


@pytest.mark.long
def test_the_names_of_species_stay_text_in_the_report_in_plots_and_in_csv(tmp_path):
    names = ["Xα", "_y", "é'", "[GFP]", "Ca2+"]
    reactions = {"-> Xα": 4, "Xα ->": 1} | {f"{name} ->": 0.01 for name in names[1:]}
    model = farm.Reactions(reactions, start=dict.fromkeys(names, 3), order={"Xα": 1})
    _, page = reported(tmp_path, model, interfaces=[5, 7, 9])
    assert title(page) == "Reaction network of 5 species: rate from Xα < 5 to Xα ≥ 9"
    paths = farm.paths(tmp_path / "run", count=2, out=tmp_path / "paths.csv")
    plain = farm.simulate(model, time=1, seed=1, out=tmp_path / "plain.csv")
    for name in ("paths.csv", "plain.csv"):
        with (tmp_path / name).open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
        assert header[-5:] == [f"state_{each}" for each in names]
        assert np.isfinite(np.array(rows, float)).all()
    # No species can have these names, but a user may relabel a Dataset.
    paths, plain = paths.assign_coords(coordinate=ODD), plain.assign_coords(species=ODD)
    assert drawn_texts(lambda ax: farm.plots.paths(paths, ODD[0], ODD[1], ax=ax)) >= set(ODD[:2])
    for plot in (farm.plots.time_course, farm.plots.histogram):
        assert drawn_texts(lambda ax, plot=plot: plot(plain, ODD, ax=ax)) >= set(ODD)


@pytest.mark.long
def test_text_in_a_state_is_no_formula_in_csv(tmp_path):
    def step(state, rng):
        state[0] = ODD[rng.integers(len(ODD))]
        return 1.0

    farm.simulate(farm.Stepper(step, start=[ODD[2], {}]), time=40, samples=41, seed=1, out=tmp_path / "plain.csv")
    with (tmp_path / "plain.csv").open(encoding="utf-8", newline="") as file:
        cells = {row["state"] for row in csv.DictReader(file)}
    assert {json.loads(each)[0] for each in cells} == set(ODD)
    assert all(each.startswith("[") for each in cells)


@pytest.mark.long
def test_the_names_in_an_sbml_file_and_of_that_file_stay_text(tmp_path):
    from sbml_text import sbml_file, species

    odd = html.escape(" ".join(ODD))
    made = sbml_file(tmp_path, Species=[species("X", 3).replace(" id", f' name="{odd}" id')])
    made.rename(tmp_path / "<b>gène $α$.xml")
    model = '[model]\nsbml = "<b>gène $α$.xml"\norder = "X"\n'
    (tmp_path / "workflow.toml").write_text(f"seed = 1\n{model}[sampling]\ninterfaces = [6, 8, 10]\nlearn = false\n")
    run(tmp_path / "workflow.toml", tmp_path / "workflow.zarr", None)
    page = farm.report(tmp_path / "workflow.zarr", tmp_path / "a.html").read_text()
    assert title(page) == "Reaction network “<b>gène $α$”: rate from X < 6 to X ≥ 10"
    assert not re.search("<script|<b>g", page)


@pytest.mark.long
def test_molecular_dynamics_is_told_in_time_steps_with_its_kicks(tmp_path):
    openmm = pytest.importorskip("openmm", reason="needs the openmm extra")
    system, bond = openmm.System(), openmm.HarmonicBondForce()
    for _ in range(2):
        system.addParticle(12)
    bond.addBond(0, 1, 0.3, 2000)
    system.addForce(bond)
    model = farm.OpenMM(
        system,
        openmm.VerletIntegrator(0.005),
        positions=[(0, 0, 0), (0.3, 0, 0)],
        order=farm.order.distance(0, 1),
        every=5,
        kick={"temperature": 300, "every": 5, "keep": 0.5},
        platform="Reference",
    )
    result, page = reported(tmp_path, model, interfaces=[0.32, 0.34, 0.36], points=20, workers=1)
    for phrase in (
        "run with OpenMM [1], and examined every 5 time steps",
        "c = 0.5 and u drawn from the Maxwell–Boltzmann distribution at a temperature of 300 K",
        "λ was a distance between atoms",
        f"at least {5 * int(result.equilibration):,} time steps",
        " per ps (95%",
    ):
        assert phrase in paragraph(page)
    assert f"{5 * int(result.steps):,} time steps" in page
    assert "Routes" not in page
