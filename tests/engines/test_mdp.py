"""The reader of GROMACS's run parameters, which needs no GROMACS."""

import contextlib
import os

import pytest
from helpers import ROOT
from hypothesis import example, given, settings
from hypothesis import strategies as st

import farm
from farm.engines.gromacs import mdp

KEYS = """integrator tcoupl pcoupl pbc free-energy awh deform disre disre-tau delta-lambda annealing electric-field-x
pull pull-ncoords pull-coord1-rate pull_coord2_start PULL-COORD1-EXPRESSION pull-coord٢-rate nstxtcout""".split()  # noqa: SIM905
WORDS = [*"yes No sd md-vv v-rescale Parrinello-Rahman 0 1 +2 -1 1e999 nan 0x1p3 ² t = ; - _".split(), "9" * 5000]  # noqa: SIM905
PIECES = st.sampled_from([*KEYS, *WORDS, *" \t\n\r\f\0"]) | st.characters(codec="utf-8")
LINES = st.builds("{} = {}".format, st.sampled_from(KEYS), st.lists(st.sampled_from(WORDS), max_size=4).map(" ".join))
PULLING = (ROOT / "farm/templates/gromacs/run.mdp").read_text() + "pull = yes\npull-ncoords = 2\npull-coord2-rate = 1\n"
EXAMPLES = int(os.environ.get("FARM_EXAMPLES", 60))


@st.composite
def mutated(draw):
    text = PULLING + "\n".join(draw(st.lists(LINES, max_size=6)))
    for _ in range(draw(st.integers(0, 4))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(PIECES) + text[at + draw(st.integers(0, 8)) :]
    return text


@settings(derandomize=True, database=None, deadline=None, max_examples=EXAMPLES)
@given(st.lists(LINES | PIECES, max_size=12).map("\n".join) | st.lists(PIECES, max_size=20).map("".join) | mutated())
@example(PULLING + "pull-ncoords = ²")
@example(PULLING + f"pull-coord{'9' * 5000}-rate = 1")
def test_any_text_is_read_or_clearly_refused(text):
    parameters = mdp.Parameters(text, "run.mdp")
    with contextlib.suppress(farm.InputError):
        parameters.check()
    written = mdp.Parameters(bytes(parameters.changed(mdp.output(parameters, 10))).decode(), "run.mdp")
    assert (written.uses_time, written.get("nstxout")) == (parameters.uses_time, "10")


@pytest.mark.parametrize(
    "text",
    [
        "ANNEALING = no Single",
        "Electric_Field_Z = 1 0 5 2",
        "Pull = YES\npull_NCOORDS = +2\nPullCoord2Rate = 1E-3",
        "pull = yes\npull-coord1-EXPRESSION = x1 - 0.1*t",
    ],
)
def test_a_ramp_is_seen_however_it_is_spelt(text):
    assert mdp.Parameters(text, "run.mdp").uses_time


def test_a_comment_ends_only_with_its_line():
    assert mdp.Parameters("dt = 1 ; once\fref-t = 2\u2028tau-t = 3\r\npbc = xy", "").values == {"dt": "1", "pbc": "xy"}
