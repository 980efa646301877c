"""Forced reactions, and the evidence of jumps that cannot be forced."""

import dataclasses
import math
import time

import numpy as np
import pytest
import slow_networks
from exact import master
from helpers import assert_same_bits, farm_command, farm_json
from marks import exhaustive
from reference import assert_matches

import farm
from farm.kernels import streams
from farm.models.fit import Forcing
from farm.results.order_check import _lost_way
from farm.runtime import scheduler
from farm.sampling import stages

PROMOTER = slow_networks.slow_promoter(with_order=True)
QUICK = {"interfaces": PROMOTER.interfaces, "error": 0.15, "seed": 1}
WORKFLOW = """
seed = 1
[model]
use = "reactions"
start = { P = 20, Off = 1 }
in_a = "P < 25 and On == 0"
in_b = "P >= 150"
[model.reactions]
"-> P" = { propensity = "20 + 180 * P^4 / (100^4 + P^4) + 100 * On" }
"P ->" = 1
"Off <-> On" = [1e-5, 0.1]
[sampling]
error = 0.15
"""


@pytest.mark.long
@pytest.mark.parametrize("timed", [False, True])
def test_forcing_leaves_the_law_of_the_counts_as_it_is(timed):
    """Both reactions are below the raised rate, so every firing goes through a proposal. X is Poisson."""
    birth = {"propensity": "2 + 2 * (t > 0.5)"} if timed else 3
    model = farm.Reactions({"-> X": birth, "X ->": 1, "-> Y": 50}, start={"X": 0}, order="X")
    forced = model.ready(timed)[0].with_forcing(Forcing((0, 1), ("birth", "death"), (0.3, 0.3), 55.0, 0.0, 8))
    forced.prepare()
    keys = streams.key(1, streams.Use.CHECK, np.arange(20_000))
    states = forced.sample(np.repeat(forced.start[None], len(keys), axis=0), keys, np.array([1.0]))[:, 0]
    mean = 2 * (1 - math.exp(-1)) + 2 * (1 - math.exp(-0.5)) if timed else 3 * (1 - math.exp(-1))
    counts, births = forced.plain(states), states[:, 4]
    for found, expected in ((counts[:, 0], mean), (counts[:, 1], 50), (births, 3)):
        assert abs(found.mean() - expected) < 4 * math.sqrt(expected / len(keys))
    assert abs((counts[:, 0] == 0).mean() - math.exp(-mean)) < 4 * math.sqrt(math.exp(-mean) / len(keys))


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["two-hits-given", "late", *map(exhaustive, ("slow-promoter", "two-hits", "late-given"))]
)
def test_a_rate_through_slow_reactions_is_right(name):
    case = slow_networks.ALL[name]()
    result = farm.run(case.model, interfaces=case.interfaces, error=0.1, seed=1)
    assert result.reliable
    assert_matches(result, "rate", case.rate, 0.1)
    assert (result.forced_share > 0.99).all()
    assert result.sizes["reaction"] == 1 + ("hits" in name)


@pytest.mark.long
def test_the_shares_of_two_slow_reactions_are_those_of_their_constants():
    reactions = {"Off -> One": 1e-7, "Off -> Two": 3e-7, "-> X": {"propensity": "20 + 100 * (One + Two)"}, "X ->": 1}
    model = farm.Reactions(reactions, start={"X": 20, "Off": 1}, order="X")
    # The user's own interfaces cannot follow the forcing, and are replaced.
    result = farm.run(model, interfaces=[25, 35, 50, 80], error=0.05, seed=1)
    assert result.reaction.values.tolist() == ["Off -> One", "Off -> Two"]
    assert_matches(result, "rate", 4e-7, 0.05)
    assert_matches(result, "forced_share", [0.25, 0.75], 0.2)


@pytest.mark.long
def test_a_deadline_and_from_start_force_too():
    """A mutation must come before the deadline, or before its one carrier dies."""
    reactions = {"Off -> On": 1e-8, "-> X": {"propensity": "5 + 1e4 * On"}, "X ->": 1}
    model = farm.Reactions(reactions, start={"X": 5, "Off": 1}, order="X")
    result = farm.run(model, interfaces={"to": 60}, deadline=3, error=0.1, seed=1)
    assert_matches(result, "probability", 1e-8 * (3 - 55e-4), 0.1)
    model = farm.Reactions(
        {"I -> 2 I": 0.5, "I ->": 1, "I -> M": 1e-8}, start={"I": 1}, in_a="I + M == 0", in_b="M >= 1"
    )
    assert_matches(farm.run(model, from_start=True, error=0.1, seed=1), "probability", 2e-8, 0.1)


@pytest.mark.long
def test_a_fast_reaction_that_hardly_ever_wins_is_forced():
    """As in proofreading: a complex forms all the time, and nearly always falls apart before it acts."""
    reactions = [("", "P", 10), ("P", "", 1), ("Off", "On", 1), ("On", "Off", 1e6), ("On", "Off" + " P" * 40, 0.1)]
    assert_matches(*run_and_solve(reactions), 0.1)


@pytest.mark.long
def test_a_forced_way_and_an_ordinary_one_are_both_kept():
    reactions = [("", "P", 10), ("P", "", 1), ("Off", "On", 2e-4), ("On", "Off", 1), ("On", "On" + " P" * 40, 1e-4)]
    result, name, exact = run_and_solve(reactions)
    assert_matches(result, name, exact, 0.1)
    assert_matches(result, "forced_share", 2e-8 / exact)


@pytest.mark.long
def test_the_stationary_distribution_has_the_time_after_a_forced_firing(tmp_path):
    reactions = [("", "P", 10), ("P", "", 1), ("Off", "On", 1e-6), ("On", "Off", 1), ("On", "On P", 40)]
    model = network_of(reactions)
    farm.run(model, interfaces={"from": 14, "to": 35}, error=0.05, seed=1, out=tmp_path)
    found = farm.stationary(tmp_path, model=model, coordinate=lambda states: states[:, -1], bins=[-0.5, 0.5, 1.5])
    exact = solved(reactions)
    assert_matches(found.isel(x=1), "density", exact.rate * (exact.visits * exact.time) @ exact.counts["On"], 0.2)


START = {"P": 10, "Off": 1}


def network_of(reactions):
    table = {" -> ".join(side.replace(" ", " + ") for side in sides): constant for *sides, constant in reactions}
    return farm.Reactions(table, start=START, order="P")


def solved(reactions):
    return master.Network(reactions, START, lambda n: n["P"], lambda n: n["P"] >= 35)


def run_and_solve(reactions):
    """Find the rate at which P gets from 10 to 35, by a run and from the master equation."""
    result = farm.run(network_of(reactions), interfaces={"from": 14, "to": 35}, error=0.1, seed=1)
    assert result.reliable
    return result, "rate", solved(reactions).rate


@pytest.mark.long
def test_with_a_deadline_even_the_only_possible_reaction_may_be_slow():
    model = farm.Reactions({"N -> H": 1e-7, "H -> C": 1e-6}, start={"N": 5}, in_b="C >= 1")
    assert_matches(farm.run(model, deadline=50, error=0.1, seed=1), "probability", 5e-7 * 1e-6 * 50**2 / 2, 0.1)


def test_a_way_that_the_survey_had_and_the_run_lacks_is_a_doubt():
    def lost(share, surveyed):
        values = {"forced_share": np.array([share]), "families": np.array([200])}
        return [each.is_doubt for each in _lost_way(values, surveyed)]

    assert lost(0.0, 0.6) == lost(1.0, 0.6) == [True]
    assert lost(0.1, 0.6) == lost(0.0, 0.01) == lost(1.0, 0.99) == []


@pytest.mark.long
def test_a_slow_reaction_that_leads_nowhere_is_not_forced():
    model = farm.Reactions({"-> X": 10, "X ->": 1, "-> Y": 1e-7, "Y ->": 1}, start={"X": 10}, order="X")
    result = farm.run(model, interfaces=[14, 18, 22, 26, 30], trials=20, seed=1)
    assert (result.reliable, result.order_used, "forced_share" in result) == (True, "given", False)
    assert "slow_reactions_idle" in result.warning_codes


@pytest.mark.long
def test_a_run_that_may_not_force_says_so():
    result = farm.run(PROMOTER.model, **QUICK, learn=False)
    assert not result.reliable
    assert "'Off <-> On'" in result.warnings[result.warning_codes.index("slow_reactions_missed")]


@pytest.mark.long
def test_a_forced_run_resumes_to_the_same_bits_and_has_plain_paths(tmp_path, monkeypatch):
    whole = farm.run(PROMOTER.model, **QUICK, workers=2, out=tmp_path / "whole")
    out, complete = tmp_path / "run", stages.StageRunner.complete

    def stopping(self, stage, label, *arguments, **keywords):
        if label == "ffs stage 3" and not self.pilot:
            raise KeyboardInterrupt
        return complete(self, stage, label, *arguments, **keywords)

    with monkeypatch.context() as patched:
        patched.setattr(stages.StageRunner, "complete", stopping)
        with pytest.raises(KeyboardInterrupt):
            farm.run(PROMOTER.model, **QUICK, out=out)
    assert_same_bits(farm.run(PROMOTER.model, **QUICK, out=out, workers=1, batch=77), whole)
    assert_matches(whole, "rate", PROMOTER.rate)
    paths = farm.paths(out, count=20, trajectories=True, model=PROMOTER.model)
    assert paths.frame_state.shape[1] == paths.state.shape[2] == farm.committors(out).state.shape[1] == 3
    assert (np.bincount(paths.frame_path, paths.frame_state[:, 2]) > 0).all()
    assert (paths.frame_state[:, 1:].sum(axis=1) == 1).all()
    shots = farm.shoot(out, [[20, 1, 0], [140, 0, 1]], model=PROMOTER.model)
    assert shots.committor[0] == 0
    assert shots.committor[1] > 0.9


@pytest.mark.long
def test_the_commands_show_the_forced_share(tmp_path):
    (tmp_path / "workflow.toml").write_text(WORKFLOW)
    assert "forced reaction" in farm_command("run", "workflow.toml", cwd=tmp_path).stdout
    assert farm_json("show", "workflow.zarr", cwd=tmp_path)["forced_share"] == pytest.approx([1.0], abs=1e-12)
    farm.report(tmp_path / "workflow.zarr", tmp_path / "page.html")
    assert "Share through the forced reaction Off &lt;-&gt; On" in (tmp_path / "page.html").read_text(encoding="utf-8")


@dataclasses.dataclass
class Levy:
    """A double well with Gaussian noise, and a little Cauchy noise of this `strength`. It is cut off at ±3."""

    strength: float

    def run(self, **keys):
        strength = self.strength

        def step(state, rng):
            x = state[0] + 0.05 * (state[0] - state[0] ** 3 + strength * rng.standard_cauchy())
            state[0] = min(3.0, max(-3.0, x + 0.15 * math.sqrt(0.05) * rng.normal()))
            return 0.05

        model = farm.Stepper(step, start=np.array([-1.0]), order="state[0]")
        return farm.run(model, interfaces={"from": -0.95, "to": 0.8}, **{"error": 0.1, "budget": 3e7, "seed": 1} | keys)

    @property
    def rate(self):
        """About that of jumps past the barrier."""
        return self.strength / (math.pi * 0.97)


@pytest.mark.long
def test_jumps_that_never_occur_are_below_the_bound_and_those_that_do_leave_a_doubt():
    quiet = Levy(1e-9).run()
    assert quiet.reliable
    assert quiet.rate < Levy(1e-9).rate < quiet.unseen_rate
    assert float(quiet.unseen_rate) == pytest.approx(3 / (0.05 * int(quiet.basin_steps)))
    seldom = Levy(1e-5).run()
    assert not seldom.reliable
    assert "rare_jump" in seldom.warning_codes


@pytest.mark.long
def test_frequent_jumps_to_a_cut_off_are_not_taken_for_an_angle():
    often = Levy(0.03)
    assert float(often.run(error=0.05).rate) == pytest.approx(often.rate, rel=0.3)


def test_arrivals_in_the_calibration_contradict_a_far_lower_rate():
    """Half of the walkers begin with a push that carries them to B. No later step is anything like that."""

    def step(state, rng):
        if state[1] == 0:
            state[1] = 2 if rng.random() < 0.5 else 1
        state[0] = state[0] + 1 if state[1] == 2 else max(state[0] + (1 if rng.random() < 0.2 else -1), 0)
        return 1.0

    model = farm.Stepper(step, start=np.array([0, 0]), order="state[0]")
    result = farm.run(model, interfaces=[2, 4, 6, 8, 10, 12], trials=16, learn=False, seed=1)
    assert not result.reliable
    assert "walks_disagree" in result.warning_codes


@pytest.mark.long
def test_a_trial_that_runs_far_longer_than_any_before_is_mentioned(monkeypatch, capsys):
    stalled = []

    def step(state, rng):
        if state["n"] == 9 and not stalled:
            stalled.append(time.sleep(4))
        state["n"] = state["n"] + 1 if rng.random() < 0.25 else max(state["n"] - 1, 0)
        return 1.0

    monkeypatch.setattr(scheduler, "_STALLED_SECONDS", 1.0)
    model = farm.Stepper(step, start={"n": 0}, order=lambda state: state["n"])
    farm.run(model, interfaces=[1, 3, 5, 7, 10], points=50, trials=10, seed=1, workers=1, batch=10, walkers=2)
    assert capsys.readouterr().err.count("stop the run, and set `max_steps`") == 1
