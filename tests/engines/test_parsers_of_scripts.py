"""Any text, as a LAMMPS script or a PLUMED input, is read or refused. None crashes a parser, or makes it hang."""

import contextlib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lammps_scripts import BATH, DIMERS
from mutation import seeded

import farm
from farm.engines.lammps import script, timing
from farm.engines.lammps.history import History
from farm.hosting.inputs import Inputs
from farm.order.plumed_bridge import reading

pytestmark = pytest.mark.timeout(0.6 * seeded.max_examples)
repeatable = settings(seeded, max_examples=seeded.max_examples // 2, suppress_health_check=list(HealthCheck))

LAMMPS = f'''{DIMERS}{BATH}include other
variable T getenv T
variable start index 1
variable push atom &
  x*v_T*time # a comment
group right dynamic all var push every 5
fix push right addforce v_push 0 0
fix mean all ave/time 1 1 1 c_thermo_temp file "a b"
if "$T > 1" then 'unfix bath' else """print
one"""
velocity all create 1 ${{start}}
write_data other
'''
PLUMED = """\
d: DISTANCE ATOMS=1,2 # a comment
INCLUDE FILE={other}
c: COORDINATION ...
  GROUPA=1-5 SWITCH={RATIONAL R_0=1}
...
t: TIME
CUSTOM ARG=d,t FUNC=x*y LABEL=u
s: EEFSOLV ATOMS=1-3 NL_STRIDE=4 DATADIR=data
PLUMED FILE=input
PRINT ARG=d FILE=out
RESTRAINT ARG=u AT=1 KAPPA=1
ENDPLUMED
"""
# There is no slash among them, so that no path leaves the test's folder.
SIGNS = [*"\n\n\n \t\r\0\x0c\"'#&${}=:,*é", '"""', "...", "input", "other", "x" * 300]


@st.composite
def texts(draw, sample):
    """Draw the sample's words in any order, or the sample with some stretches replaced by them."""
    pieces = st.lists(st.sampled_from([*SIGNS, *(f"{word} " for word in sample.split() if "/" not in word)]))
    text = draw(st.sampled_from(["", sample, sample, "\n".join(draw(st.permutations(sample.splitlines())))]))
    for _ in range(draw(st.integers(1, 5))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + "".join(draw(pieces)) + text[at + draw(st.integers(0, 40)) :]
    return text.replace("/", "_")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    (tmp_path / "inner/data").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "inner")


@repeatable
@given(texts(LAMMPS), texts(LAMMPS))
def test_any_lammps_script_is_read_or_refused(text, other):
    Path("input").write_text(text)
    Path("other").write_text(other)
    with contextlib.suppress(farm.InputError):
        commands = list(script.commands_in(text, "input", Path()))
        Inputs().add_mentioned(Path(), script.words_read(commands), "input")
        script.environment_read(commands, [])
        history = History(commands)
        acting = history.reached(list(history.of_kind("fix").values()))
        list(timing.thermostats(acting)), list(timing.other_clocks(acting, acting))
        timing.check_steady(acting)
        script.check_start_variable(commands)


@repeatable
@given(texts(PLUMED), texts(PLUMED.replace("INCLUDE", "#")))
def test_any_plumed_input_is_read_or_refused(text, other):
    Path("input").write_text(text)
    Path("other").write_text(other)
    with contextlib.suppress(farm.InputError):
        reading.read(Path("input"))
    with contextlib.suppress(farm.InputError):
        reading.bias_with_memory(Path("input"), "fix")


def test_a_script_that_includes_itself_many_times_is_read_at_once():
    Path("input").write_text(text := "include input\n" * 5)
    assert len(list(script.commands_in(text, "input", Path()))) == 30


def test_quotes_that_are_never_closed_do_not_swallow_the_script():
    with pytest.raises(farm.InputError, match=r"line 2: .* never closed"):
        list(script.own_commands('run 1\nprint """a\nunfix bath\n', "input"))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("m: metad ARG=d PACE=5", "METAD"),
        ("include FILE=other", "PBMETAD"),
        ("PLUMED FILE=other", "PBMETAD"),
        ("t: TIME\nCUSTOM ARG=d,t FUNC=x-y LABEL=u\nRESTRAINT ARG=u AT=0 KAPPA=1", "TIME"),
        ("t: TIME\nmetad: RESTRAINT ARG=d AT=0 KAPPA=1 # METAD\nPRINT ARG=t FILE=METAD", None),
    ],
)
def test_a_bias_with_memory_is_found_however_it_is_written(text, name):
    Path("input").write_text(f"d: DISTANCE ATOMS=1,2\n{text}\n")
    Path("other").write_text("PBMETAD ...\nARG=d\n...\n")
    found = reading.bias_with_memory(Path("input"), "fix")
    assert (found and found.name) == name
