"""Warnings as data. `warnings.toml` lists every kind, with its code, severity and sentence."""

import functools
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

HOW_TO_APPLY = {
    "revise": "Apply that with --revise (in Python, revise=True), which keeps the work that still holds.",
    "new": "That is a new run: give it another --out.",
    "both": "Try that with --revise (in Python, revise=True). A change that it cannot make needs another --out.",
}
"""What a warning ends with, by what its remedies need."""


def more_sampling(settings: Mapping[str, Any]) -> str:
    """Say how a run with these recorded settings gets more samples, as the start of a sentence."""
    if settings.get("points"):
        return "Raise `points`"
    if settings.get("budget"):
        return "Raise `budget` and lower `error`" if settings.get("error") else "Raise `budget`"
    return "Lower `error`"


class NoticeKind(NamedTuple):
    """One table of `warnings.toml`, which explains the fields."""

    topic: str
    text: str
    meaning: str
    remedy: str
    severity: str = "note"
    more_points: str = ""
    applies: str = ""


@functools.cache
def registry() -> dict[str, NoticeKind]:
    """Read every kind of warning, by its code."""
    tables = tomllib.loads(Path(__file__).with_name("warnings.toml").read_text(encoding="utf-8"))
    return {code: NoticeKind(**table) for code, table in tables.items()}


@dataclass(frozen=True)
class Notice:
    """One warning to the user. Programs go by its code, and never by its words."""

    code: str
    text: str

    @property
    def kind(self) -> NoticeKind:
        # A later version may have stored a code that this one lacks. To doubt the result is then the safe side.
        return registry().get(self.code) or registry()["earlier_doubt"]

    @property
    def is_doubt(self) -> bool:
        """Whether it makes a result unreliable."""
        return self.kind.severity == "doubt"


def notice(code: str, /, **values: Any) -> Notice:
    """Make the warning with this code, filling its sentence in with the values."""
    kind = registry()[code]
    text = kind.text.format(**values)
    return Notice(code, f"{text} {HOW_TO_APPLY[kind.applies]}" if kind.applies else text)


def warning_attributes(notices: Iterable[Notice]) -> dict[str, list[str]]:
    """Give warnings the form that they have in every Dataset and in JSON."""
    notices = list(notices)
    return {"warnings": [each.text for each in notices], "warning_codes": [each.code for each in notices]}
