"""Writes the tables of trust.md from the registry of warnings. Run it after changing farm/warnings.toml."""

import re
from pathlib import Path

from farm.notices import registry

PAGE = Path(__file__).with_name("trust.md")
SHORTEST = 30  # characters of a quotation, so that a search for it finds few others


def opening(text):
    """The first clauses of a warning, with dots for its values."""
    words = re.sub(r"\{.*?\}", "…", text)
    return re.match(rf".{{{SHORTEST},}}?(?=[.,:;] |\.?…?$)|.*", words)[0]


def table(topic):
    rows = ["| Code, and first words | Meaning | What to do |", "|---|---|---|"]
    for code, kind in registry().items():
        if kind.topic == topic:
            words = opening(kind.text)
            quoted = "" if words == "…" else f": “{words}”"
            rows.append(f"| `{code}`{quoted} | {kind.meaning} | {kind.remedy} |")
    return "\n".join(rows)


def with_tables(page):
    """Each table follows a comment that names its topic."""
    pattern = r"^(<!-- warnings: (\w+) -->\n)(?:\n(?:\|.*\n)+)?"
    return re.sub(pattern, lambda marker: f"{marker[1]}\n{table(marker[2])}\n", page, flags=re.M)


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
