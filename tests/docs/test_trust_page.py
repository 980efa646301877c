"""The registry of warnings agrees with the code that gives them, and with the tables of docs/trust.md."""

import ast
import re
import runpy
import string

from helpers import ROOT

from farm.notices import registry

DOUBTFUL_TOPICS = {"small", "sampling", "steady", "matrix"}
EXCEPTIONS = {"exit_unseen", "state_absorbing", "lead_in_short"}  # the page names these


def test_the_page_has_the_registrys_tables():
    page = (ROOT / "docs/trust.md").read_text(encoding="utf-8")
    assert runpy.run_path(str(ROOT / "docs/trust_tables.py"))["with_tables"](page) == page, "run docs/trust_tables.py"
    assert re.findall(r"^\| `(\w+)`[: ]", page.split("## Warnings that")[1], re.M) == list(registry())


def test_the_page_says_which_warnings_make_a_result_unreliable():
    for code, kind in registry().items():
        is_doubt = (kind.topic in DOUBTFUL_TOPICS) != (code in EXCEPTIONS)
        assert kind.severity == ("doubt" if is_doubt else "note"), code
        assert bool(kind.more_points) == (kind.topic == "small"), code


def test_every_warning_is_given_with_the_values_that_its_sentence_needs():
    """Many are rare, and a missing value would end a run just when it had something to say."""
    calls, texts = 0, set()
    for path in (ROOT / "farm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant):
                texts.add(node.value)
            match node:
                case ast.Call(func=ast.Name(id="notice"), args=[ast.Constant(value=code)]):
                    needed = {name for _, name, *_ in string.Formatter().parse(registry()[code].text) if name}
                    assert {each.arg for each in node.keywords} == needed, (path, code)
                    calls += 1
    assert calls > 40
    assert [code for code in registry() if not texts & {code, code.removeprefix("sbml_")}] == []
