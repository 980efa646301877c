"""Reads the text of an input file, and a workflow file with the command line's overrides."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from farm.config.parameters import in_table, sampling_with
from farm.config.settings import Sampling, seed_from, suggestion
from farm.encoding import decoded
from farm.errors import InputError

LARGEST_FILE = 10_000_000
DEEPEST = 20
_COMMA = "A comma inside a number could mean decimals or thousands: write 0.5 or 10000."
_TABLES = ("model", "sampling")
MATRIX_TABLES = "states", "starts"
ALL_TABLES = "study", *MATRIX_TABLES
_QUOTED = r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'"""


def without_comment(line: str) -> str:
    return re.sub(rf"({_QUOTED})|#.*", lambda match: match[1] or "", line)


def without_strings(line: str) -> str:
    return re.sub(_QUOTED, '""', without_comment(line))


def read_text(path: Path, what: str) -> str:
    """Read a file's text, without what editors add. Bytes of an unknown code page may stand in `#` comments only."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}. Check its path.") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path} is larger than {LARGEST_FILE:,} bytes, the limit for a {what}. Is it the right file?")
    lines = re.split(r"\r*\n|\r", decoded(data))
    for number, line in enumerate(lines, 1):
        if re.search("[\ufffd\0]", without_comment(line)):
            raise InputError(f"{path}, line {number}: this is not UTF-8 text. Save the {what} as UTF-8.")
    # Web pages and word processors put in spaces that do not break, or have no width.
    spaces = rf"({_QUOTED})|([\u00a0\u202f\u2009])|[\ufeff\u200b]"
    return re.sub(spaces, lambda match: match[1] or (" " if match[2] else ""), "\n".join(lines))


@dataclass(frozen=True)
class Workflow:
    path: Path
    tables: dict[str, Any]
    overrides: Sequence[str] = ()  # already applied

    @property
    def seed(self) -> int | None:
        return seed_from(self.tables.get("seed"))

    @property
    def sampling(self) -> Sampling:
        return sampling_with(self.tables["sampling"], in_table(self.tables["model"]), "sampling")


def _check_nesting_depth(text: str, place: str) -> None:
    depth = 0
    for number, line in enumerate(text.split("\n"), 1):
        bare = without_strings(line)
        too_deep = bool(re.match(rf"[\s[]*([^.=,]*\.){{{DEEPEST}}}[^,]*[=\]]", bare))
        for bracket in re.findall(r"[][{}]", bare):
            depth += 1 if bracket in "[{" else -1
            too_deep = too_deep or depth > DEEPEST
        if too_deep:
            raise InputError(f"{place}, line {number}: nested more than {DEEPEST} deep, which no workflow needs.")


def _syntax_hint(line: str) -> str:
    bare = without_strings(line)
    hints = (
        ("[“”‘’„]", 'Use straight quotes (").'),
        ("[−–]", "Use a plain hyphen (-) as the minus sign."),
        (r"\d,\d", _COMMA),
        (r"(?<![\d.])\.\d|\d\.(?![\d])", "A number needs a digit on both sides of its point, as in 0.5."),
        (r"=\s*(True|False)", "Write true and false in lower case."),
        (r"=\s*[A-Za-z_]", 'Text needs quotes, as in method = "ffs".'),
        (r"^[^=]*:", "Write key = value."),
    )
    advice = next((hint for pattern, hint in hints if re.search(pattern, bare)), "")
    return advice or ("In a path, write / for \\, or use single quotes." if "\\" in without_comment(line) else "")


def _check_commas(text: str, place: str) -> None:
    """Refuse decimal commas that are valid TOML: in quotes, and in [0,5, 1,5], which reads as four whole numbers."""
    for number, line in enumerate(text.split("\n"), 1):
        if match := re.search(r"""[=,[]\s*["']\s*[-+]?[\d.]*\d,\d[\d,.]*\s*["']""", without_comment(line)):
            raise InputError(f"{place}, line {number}: in {match[0][1:].strip()}: {_COMMA}")
    code = "\n".join(without_strings(line) for line in text.split("\n"))
    for match in re.finditer(r"\[[-+\d\s,]*\]", code):
        if (comma := re.search(r"\d,\d", match[0])) and re.search(r",\s+[-+\d]", match[0].replace(",\n", ",")):
            number = code.count("\n", 0, match.start() + comma.start()) + 1
            raise InputError(
                f"{place}, line {number}: this list seems to have decimal commas. Write decimals with a point, and "
                "put a space after each comma between values."
            )


def parse(text: str, place: str) -> dict[str, Any]:
    _check_nesting_depth(text, place)
    _check_commas(text, place)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        lines, position = text.split("\n"), re.search(r" \(at line (\d+), column \d+\)", str(error))
        number = int(position[1]) if position else len(text.rstrip().split("\n"))
        reason, line = re.sub(r" \(at .*\)", "", str(error)), lines[number - 1]
        raise InputError(
            f"{place}, line {number}: {reason} in `{line.strip()[:80]}`. {_syntax_hint(line)}".strip()
        ) from None


def _apply_override(tables: dict[str, Any], setting: str) -> None:
    """Apply one `--set KEY=VALUE` to the workflow's tables. An empty value removes the key."""
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not (name and equals):
        raise InputError(f"--set takes KEY=VALUE, such as sampling.method=bg, not {setting!r}.")
    try:
        value = parse(f"value = {text}", f"--set {name}")["value"]
    except InputError:
        if text.startswith(("[", "{", '"', "'")):
            raise
        value = text
    *parents, key = name.split(".")
    for parent in parents:
        tables = tables.setdefault(parent, {})
        if not isinstance(tables, dict):
            raise InputError(f"--set {name}: {parent} is not a table in this workflow. Set {parent} as a whole.")
    if text:
        tables[key] = value
    elif key in tables:
        del tables[key]
    elif key not in ("seed", "study", "states", "count", *Sampling.model_fields):
        raise InputError(f"--set {name}= removes a key that the workflow does not have. {suggestion(key, tables)}")


def read_workflow(path: str | Path, overrides: Sequence[str] = (), also: tuple[str, ...] = ()) -> Workflow:
    """Read a workflow file and apply the overrides. `also` names the further tables that the caller reads."""
    path = Path(path).expanduser()
    tables = parse(read_text(path, "workflow file"), str(path))
    for setting in overrides:
        _apply_override(tables, setting)
    for name in tables:
        if name in Sampling.model_fields:
            raise InputError(f"{name} belongs under [sampling]; with --set, write sampling.{name}.")
        if isinstance(tables.get("model"), dict) and name in tables["model"].keys() - {
            "seed",
            "study",
            *_TABLES,
            *also,
        }:
            raise InputError(f"{name} belongs under [model]; with --set, write model.{name}.")
        if name == "study" and name not in also:
            raise InputError(
                f"{path} has a [study] table. Run it with `farm study`, or for one run add --set study= and an --out."
            )
        if name == "states" and name not in also:
            raise InputError(
                f"{path} has a [states] table. Run it with `farm rate-matrix`, or for one run add --set states=."
            )
        if name not in ("seed", *_TABLES, *also):
            raise InputError(
                f"{name} is not a key or table of a workflow. {suggestion(name, ('seed', *_TABLES, *also))}"
            )
    # Whether a model can do without [sampling] is known only once it is loaded.
    tables.setdefault("sampling", {})
    for name in _TABLES:
        if not isinstance(tables.get(name), dict):
            raise InputError(f"{path} has no [{name}] table. Add one; `farm init` writes an example.")
        if "seed" in tables[name] and name == "sampling":
            raise InputError("sampling.seed is not a key. Put seed at the top of the file, before any table.")
    return Workflow(path, tables, overrides)
