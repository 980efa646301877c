"""What a warning tells the user to do works, on that store and for that kind of run."""

import re
import shutil

import pytest

import farm
from farm.config.settings import Sampling
from farm.notices import HOW_TO_APPLY, more_sampling, registry

LEVELS = [-0.7, -0.5, -0.3, 0.0, 0.7]
KINDS = {"points": {"points": 100, "trials": 3}, "error": {"error": 0.3}, "budget": {"budget": 400_000}}
FREE = {"error", "budget", "max_basin_steps"}
"""These may change without `revise`."""
NAMED_AS_A_CAUSE = {"undecided_shots", "budget_overrun", "lammps_kick", "openmm_frozen", "openmm_ramp"}


def run(out, **settings):
    try:
        return farm.run(farm.maier_stein(), **{"interfaces": LEVELS, "seed": 1, "learn": False, "out": out} | settings)
    except farm.NoPathError as error:
        return error.result


def named_settings(text):
    words = re.findall(r"`(\w+)`|(\w+) = ", text)
    return {word for pair in words for word in pair} & set(Sampling.model_fields)


def as_advised(key, settings):
    raised = {"points": 200, "trials": 6, "blocks": 2, "walkers": 128, "equilibration": 3000, "max_steps": 10**6}
    raised |= {"error": 0.1, "budget": 2 * settings.get("budget", 10**6), "learn": True}
    return settings | {key: raised[key]}


@pytest.mark.parametrize("code", registry())
def test_a_warning_that_names_a_setting_says_how_to_apply_it(code):
    kind = registry()[code]
    if kind.topic not in ("model", "check") and code not in NAMED_AS_A_CAUSE:
        assert kind.applies in HOW_TO_APPLY or not (named_settings(kind.text) - FREE or "{more}" in kind.text)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_every_setting_that_a_warning_says_to_revise_is_taken(kind, tmp_path):
    settings, more = KINDS[kind], more_sampling(KINDS[kind])
    before = run(tmp_path / "first", **settings)
    texts = [each.text.replace("{more}", more) for each in registry().values() if each.applies == "revise"]
    keys = set().union(*map(named_settings, texts)) - {"method"}
    assert keys >= {kind, "max_steps", "equilibration", "learn"}
    # A `budget` is to be raised only where there is one.
    for key in sorted(keys - ({"budget"} - set(settings))):
        shutil.copytree(tmp_path / "first", tmp_path / key)
        after = run(tmp_path / key, revise=True, **as_advised(key, settings))
        assert after.complete, key
        assert after.steps > before.steps or key == "max_steps", key


@pytest.mark.parametrize(
    ("code", "settings", "words", "change"),
    [
        ("few_families", {"points": 40, "trials": [3, 3, 3, 0.2]}, "raise `points`", {"points": 600}),
        ("few_families", {"points": 200, "walkers": 1}, "Raise `walkers` or `blocks`", {"walkers": 64}),
        ("few_families", {"points": 200, "walkers": 1}, "Raise `walkers` or `blocks`", {"blocks": 16}),
        ("few_families", {"budget": 1000}, "`budget`", {"budget": 10**6}),
        ("no_path", {"points": 20, "trials": [3, 0.05, 0.05, 0.05]}, "`trials`", {"trials": 20}),
        (
            "no_path",
            {"interfaces": [-0.7, 0.7], "points": 20, "trials": 1},
            "-0.35, 0, 0.35",
            {"interfaces": [-0.7, -0.35, 0, 0.35, 0.7], "points": 200},
        ),
        (
            "no_path",
            {"interfaces": [-0.7, 0.7], "points": 20, "trials": 1},
            "from = …",
            {"interfaces": {"from": -0.7, "to": 0.7}, "points": 200},
        ),
        ("undecided_trials", {"points": 300, "max_steps": 60}, "raise `max_steps`", {"max_steps": 10**5}),
        ("undecided_trials", {"error": 0.2, "max_steps": 60}, "raise `max_steps`", {"max_steps": 10**5}),
        (
            "undecided_trials",
            {"points": 300, "max_steps": 60, "method": "rb"},
            "raise `max_steps`",
            {"max_steps": 10**5},
        ),
        (
            "bottleneck",
            {"interfaces": [-0.7, 0.7], "points": 3000},
            "-0.35, 0, 0.35",
            {"interfaces": [-0.7, -0.35, 0, 0.35, 0.7]},
        ),
        (
            "bottleneck",
            {"interfaces": [-0.7, 0.7], "error": 0.2},
            "-0.35, 0, 0.35",
            {"interfaces": [-0.7, -0.35, 0, 0.35, 0.7]},
        ),
        ("budget_spent", {"error": 0.05, "budget": 400_000}, "Raise that", {"budget": 10**7}),
    ],
)
def test_doing_as_a_warning_says_ends_it(code, settings, words, change, tmp_path):
    first = run(tmp_path, **settings)
    text = first.warnings[first.warning_codes.index(code)]
    assert words in text
    assert code not in run(tmp_path, revise="--revise" in text, **settings | change).warning_codes
