"""The report: what it says of runs in any state, and how it behaves in a browser."""

import contextlib
import html
import re
import shutil
import warnings

import pytest
import systems
from helpers import MODEL_FILE, SMALL, assert_same_bits, farm_command, farm_json, wait_until, write_workflow
from matplotlib.figure import Figure

import farm
from farm.api.execution import Execution
from farm.api.run import carry_out, request_from
from farm.config.files import read_workflow
from farm.methods import ffs
from farm.notices import Notice
from farm.store.store import Store

ODD_NAME = "<img src=x onerror=alert(1)> & $x^$"
ODD_TEXT = '</pre><script>alert("é")</script>'
NETWORK = """\
seed = 3
[model]
start = { X = 12, Y = 5 }
order = { X = 1 }
[model.reactions]
"-> 3 X" = 4
"X ->" = 1
"X -> X + Y" = 0.5
"Y ->" = 1.0000000000000002
[sampling]
method = "rb"
basin = 14
interfaces = [18, 22, 26, 30, 34]
points = 500
trials = [3, 3, 4, 4.5]
max_steps = 100000
"""


def run_file(workflow, out):
    return carry_out(request_from(read_workflow(workflow), False), Execution(out))


def titles(page):
    return re.findall(r"<h3>(.*)</h3>", page)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    store = folder / f"{ODD_NAME}.zarr"
    run_file(write_workflow(folder), store)
    with Store(store).editing() as manifest:
        manifest.notes = [Notice("model_remark", ODD_TEXT)]
    return farm.report(store, folder / "report.html", count=100)


def test_the_rate_and_the_warnings_come_first_and_every_plot_is_there(written):
    page, result = written.read_text(), farm.open(written.parent / f"{ODD_NAME}.zarr")
    value, error = map(float, re.search(r'"value">\((\S+) ± (\S+)\) × 10⁻³', page).groups())
    assert (value, error) == pytest.approx((result.rate.item() * 1e3, result.rate_error.item() * 1e3), abs=0.005)
    assert page.index('id="rate"') < page.index('class="warning"') < page.index("<figure>")
    assert titles(page) == [
        *("Crossing probability", "Surviving families", "Cost and variance by stage"),
        "Measured against predicted efficiency",
        *("Paths in time", "Routes", "Density of paths", "Path duration", "Committors"),
    ]


@pytest.mark.long
def test_a_browser_fetches_nothing_logs_nothing_and_shows_text_as_text(written):
    playwright = pytest.importorskip("playwright.sync_api", reason="needs playwright")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        page, requests, noises = browser.new_context(offline=True).new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: noises.append(what))
        page.goto(written.as_uri())
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            images = page.evaluate("[...document.images].map(image => [image.naturalWidth, image.width])")
            assert len(images) == 9
            rate, verdict = (page.locator(each).bounding_box() for each in ("#rate", "#verdict"))
            assert (verdict["y"] == rate["y"]) == (width > 800)
            assert verdict["y"] + verdict["height"] < 800
            assert all(natural > 0 and shown > 300 for natural, shown in images)
        assert ODD_NAME in page.inner_text("h1 + p")
        assert ODD_TEXT in page.locator(".warning").all_inner_texts()
        assert page.locator("script").count() == 0
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [written.as_uri()]
    assert noises == []


@pytest.mark.long
def test_the_settings_repeat_the_run(tmp_path):
    (tmp_path / "first.toml").write_text(NETWORK)
    first = run_file(tmp_path / "first.toml", tmp_path / "first")
    page = farm.report(tmp_path / "first", tmp_path / "first.html", count=20).read_text()
    assert "Density of paths" in titles(page)
    (tmp_path / "again.toml").write_text(html.unescape(re.search(r'id="settings">(.*)</pre>', page, re.DOTALL)[1]))
    assert_same_bits(run_file(tmp_path / "again.toml", tmp_path / "again"), first)


def test_a_run_in_progress_and_then_failed(tmp_path, monkeypatch):
    fire_stage, pages = ffs.fire_stage, []

    def fail_at_the_third(*arguments, stage, **more):
        if stage.number == 2:
            wait_until(lambda: Store(tmp_path / "run").driver().get("progress", {}).get("ffs stage 1", [0])[0] == 1500)
            pages.append(farm.report(tmp_path / "run", tmp_path / "a.html").read_text())
            raise farm.RunError(ODD_TEXT)
        return fire_stage(*arguments, stage=stage, **more)

    monkeypatch.setattr(ffs, "fire_stage", fail_at_the_third)
    with pytest.raises(farm.RunError):
        farm.run(farm.maier_stein(), out=tmp_path / "run", workers=1, **SMALL)
    running, failed = pages[0], farm.report(tmp_path / "run", tmp_path / "a.html").read_text()
    assert "· running" in running
    assert f"The run failed: {ODD_TEXT}" in html.unescape(failed)
    assert "<script" not in failed
    for page in (running, failed):
        assert "Not known yet" in page
        assert "1,500 of 1,500 trials" in page
        assert page.count("<td>1,500</td>") == 2


@pytest.mark.long
def test_runs_that_have_less_to_show(tmp_path):
    def page_of(model, **keys):
        with contextlib.suppress(farm.NoPathError):
            farm.run(model, out=tmp_path / "run", overwrite=True, **SMALL | keys)
        return farm.report(tmp_path / "run", tmp_path / "a.html").read_text()

    without_model = page_of(farm.maier_stein())
    assert "Routes" in titles(without_model)
    assert "--workflow" in without_model
    assert "A brute-force run stores no paths" in page_of(farm.maier_stein(), method="brute_force", points=2000)
    died = page_of(farm.maier_stein(epsilon=0.03), interfaces=[-0.8, -0.75, 0.5, 0.7], points=50)
    assert '"value">No path reached B' in died
    assert "Crossing probability" in titles(died)


@pytest.mark.long
def test_the_command(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    workflow = write_workflow(tmp_path, use="model.py:model")
    run_file(workflow, tmp_path / "mine.zarr")
    assert farm_json("report", "mine.zarr", "--workflow", workflow, cwd=tmp_path) == {"report": "mine.html"}
    assert "Density of paths" in titles((tmp_path / "mine.html").read_text())
    assert ".html" in farm_command("report", "mine.zarr", "--out", workflow, cwd=tmp_path, status=2).stderr


@pytest.mark.long
def test_each_plot_draws_its_data_on_the_axis_it_is_given(tmp_path):
    model = farm.maier_stein()
    result = farm.run(model, out=tmp_path, **SMALL)
    paths, tree = farm.paths(tmp_path, model=model, trajectories=True, count=1), farm.committors(tmp_path)
    profile = farm.stationary(tmp_path, model=model, trials=200, bins=8)
    lines = {
        "crossing_probability": (result, result.p_reach),
        "families": (result, result.families),
        "paths": (paths, paths.frame_order),
        "committors": (tree, tree.committor_mean),
        "density": (profile, profile.density),
        "free_energy": (profile, profile.free_energy),
    }
    soon = farm.run(model, interfaces=[-0.7, -0.5, -0.3], deadline=20, points=200, seed=1)
    driven = farm.run(systems.driven_well(20, 0.05), interfaces=[-0.9, -0.7, -0.5], period=20, points=200, seed=1)
    plain = farm.simulate(model, time=5, seed=1)
    lines["time_course"] = plain, plain.order[0]
    others = {"stage_shares": result, "efficiency": result, "durations": paths}
    others |= {"probability_by_time": soon, "rate_by_phase": driven, "histogram": plain}
    others["space_time"] = paths
    assert {*lines, *others, "states", "sensitivities"} == set(farm.plots.__all__)
    for name, (data, drawn) in lines.items():
        ax = Figure().subplots()
        assert getattr(farm.plots, name)(data, ax=ax, c="red") is ax
        assert ax.lines[0].get_ydata() == pytest.approx(drawn.values, nan_ok=True)
    for name, data in others.items():
        assert getattr(farm.plots, name)(data, ax=Figure().subplots()).has_data()
    with warnings.catch_warnings(action="error"):
        for name, data in {"rate_by_phase": driven, "efficiency": result, "density": profile}.items():
            getattr(farm.plots, name)(data, ax=Figure().add_subplot(yscale="log"))
    with pytest.raises(farm.InputError, match=r"farm\.paths"):
        farm.plots.paths(result)
