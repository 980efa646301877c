"""A workflow means the same however it was typed or saved, or the message says where it is unclear."""

import codecs
import tomllib
from unittest import mock

import pytest
import tomli_w
from helpers import MODEL_FILE, farm_json
from hypothesis import given, settings
from hypothesis import strategies as st

import farm
from farm.api.run import request_from
from farm.config.files import parse, read_workflow
from farm.config.resolved import ResolvedSettings
from farm.config.settings import Sampling, sampling_from

CLEAN = """\
seed = 1  # café
[model]
use = "maier_stein"
epsilon = 0.1
[sampling]
method = "ffs"
interfaces = [-0.7, -0.3, 0.7]
points = 10000
trials = 2.5
"""
repeatable = settings(derandomize=True, database=None, deadline=None)


def meaning(data, folder, *overrides):
    (folder / "workflow.toml").write_bytes(data.encode() if isinstance(data, str) else data)
    request = request_from(read_workflow(folder / "workflow.toml", overrides), travels=False)
    return request.seed, request.sampling.recorded(request.design), request.fingerprint


SAME = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian, unmarked": CLEAN.encode("utf-16-be"),
    "code page in a comment": CLEAN.encode("cp1252"),
    "capitals": CLEAN.replace('"ffs"', '"FFS"').replace("maier_stein", "Maier-Stein"),
    "exponent": CLEAN.replace("10000", "1e4"),
    "quoted": CLEAN.replace("10000", '"10000"')
    .replace("0.1", '"0.1"')
    .replace("-0.3", '"−0.3"')
    .replace("1  #", '"1" #'),
    "no-break space": CLEAN.replace(" = ", "\u00a0=\u00a0"),
    "a list of one value": CLEAN.replace("2.5", "[2.5,2.5]"),
}


@pytest.mark.parametrize("variant", SAME)
def test_the_same_file_in_another_form(variant, tmp_path):
    assert meaning(SAME[variant], tmp_path) == meaning(CLEAN, tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.5", "2,5", "line 9: .*could mean decimals or thousands"),
        ("0.1", '"0,1"', "line 4: .*could mean decimals or thousands"),
        ("10000", '"10,000"', "line 8: .*could mean decimals or thousands"),
        ("[-0.7, -0.3, 0.7]", "[-0,7, -0,3, 0,7]", "line 7: .*decimal commas"),
        ("2.5", "[2,5, 3]", "line 9: .*decimal commas"),
        ("2.5", ".5", "line 9: .*a digit on both sides"),
        ('"ffs"', "ffs", "line 6: .*Text needs quotes"),
        ('"ffs"', "“ffs”", "line 6: .*straight quotes"),
        ("points =", "points:", "line 8: .*key = value"),
        ("[sampling]", "[samplng]", "Did you mean sampling"),
        ("points", "Points", "Did you mean points"),
        ("[model]", "[[model]]", r"no \[model\] table"),
        ("trials = 2.5", "trials = 2.5\nseed = 2", "Put seed at the top"),
        ("2.5", "[" * 5000, "line 9: nested more than 20 deep"),
        ("trials", "a." * 5000 + "b", "line 9: nested more than 20 deep"),
        ("10000", "1e30", "points must be"),
        ("10000", "9" * 5000, "digits"),
        ("[-0.7, -0.3, 0.7]", "{ from = 0, to = 1, count = 1e9 }", "count must be less than or equal to 10001"),
        ("# café", "#" + " " * 10**7, "larger than 10,000,000 bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_unclear_is_named(old, new, message, tmp_path):
    with pytest.raises(farm.InputError, match=message):
        meaning(CLEAN.replace(old, new), tmp_path)


def test_a_code_page_outside_a_comment_is_not_guessed(tmp_path):
    with pytest.raises(farm.InputError, match="line 3: this is not UTF-8"):
        meaning(CLEAN.replace("maier_stein", "modèle.py:model").encode("cp1252"), tmp_path)


def test_overrides_are_read_like_the_file(tmp_path):
    changed = CLEAN.replace("ffs", "bg").replace("trials = 2.5\n", "").replace("10000", "20")
    assert meaning(CLEAN, tmp_path, "sampling.method=BG", "sampling.trials=", "sampling.points=2e1") == meaning(
        changed, tmp_path
    )
    with pytest.raises(farm.InputError, match="decimals or thousands"):
        meaning(CLEAN, tmp_path, "sampling.trials=2,5")


@pytest.mark.parametrize("default", ["False", "None"])
def test_a_flag_of_the_model_may_be_in_any_case(default, tmp_path):
    source = f"import farm\ndef model(tilt={default}):\n    return farm.maier_stein(alpha=1 if tilt else 2)\n"
    (tmp_path / "model.py").write_text(source)
    flagged = [
        meaning(CLEAN, tmp_path, "model={use='model.py:model'}", f"model.tilt={word}")
        for word in ("false", "False", "TRUE")
    ]
    assert flagged[0] == flagged[1] != flagged[2]


@pytest.mark.long
def test_paths_with_spaces_and_accents(tmp_path):
    folder = tmp_path / "mes études $HOME"
    folder.mkdir()
    (folder / "modèle à moi.py").write_bytes(codecs.BOM_UTF8 + MODEL_FILE.replace("\n", "\r\n").encode())
    (folder / "l'essai.toml").write_text(
        CLEAN.replace("maier_stein", "modèle à moi.py:model").replace("epsilon = 0.1", "")
    )
    (tmp_path / "clean.toml").write_text(CLEAN)
    assert farm_json("run", folder / "l'essai.toml", "--out", folder / "résultat 1") == farm_json(
        "run", "clean.toml", cwd=tmp_path
    )


WELL = farm.double_well()


def design_of(sampling):
    """For a model that may start anywhere."""
    with mock.patch("farm.config.resolved._check_starts"):
        return ResolvedSettings.of(WELL, sampling).design


def recorded_from(values):
    sampling = sampling_from(values)
    return sampling.recorded(design_of(sampling))


@repeatable
@given(
    levels=st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=6, unique=True).map(sorted),
    falling=st.booleans(),
    points=st.integers(1, 10**6),
    trials=st.floats(1e-3, 1e3),
    spell=st.sampled_from([lambda value: value, repr, float]),
)
def test_valid_settings_survive_a_file_in_any_spelling(levels, falling, points, trials, spell):
    levels = levels[::-1] if falling else levels
    text = tomli_w.dumps({"interfaces": list(map(spell, levels)), "points": spell(points), "trials": spell(trials)})
    recorded = recorded_from(parse(text, "file"))
    assert (recorded["interfaces"], recorded["points"], recorded["trials"][-1]) == (levels, points, trials)
    assert recorded_from(recorded) == recorded


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("0123456789.,e-ffs", max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["from", "to", "count"]), inner),
    max_leaves=5,
)


@settings(repeatable, max_examples=400)
@given(key=st.sampled_from(list(Sampling.model_fields)), value=anything)
def test_any_value_gives_a_sound_design_or_a_message_that_names_its_key(key, value):
    try:
        design = design_of(sampling_from({"interfaces": [0, 1], key: value}))
    except farm.InputError as error:
        assert key in str(error)  # noqa: PT017
    else:
        assert len(design.trials) == design.stages
        assert all(
            design.trial_bounds(stage).basin < design.trial_bounds(stage).target for stage in range(design.stages)
        )


@repeatable
@given(st.text("a1.,=[]{}\"'#\n\\ ", max_size=25))
def test_any_text_is_parsed_or_refused_with_its_line(text):
    try:
        parsed = parse(text, "file")
    except farm.InputError as error:
        assert str(error).startswith("file, line")  # noqa: PT017
    else:
        assert parsed == tomllib.loads(text)
