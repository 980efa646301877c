"""The text of a workflow or cluster file, without what editors and web pages add to it."""

import re
from pathlib import Path

from farm.encoding import decoded
from farm.errors import InputError

LARGEST_FILE = 10_000_000
_QUOTED = r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'"""


def without_comment(line: str) -> str:
    return re.sub(rf"({_QUOTED})|#.*", lambda found: found[1] or "", line)


def without_strings(line: str) -> str:
    return re.sub(_QUOTED, '""', without_comment(line))


def read_text(path: Path, what: str) -> str:
    """The text of a file with `#` comments. Bytes of an unknown code page may stand in comments only."""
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
    return re.sub(spaces, lambda found: found[1] or " " * bool(found[2]), "\n".join(lines))
