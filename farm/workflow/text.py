"""The one place that turns a user's file into text, whichever editor saved it."""

import codecs
import re
from pathlib import Path

from farm.errors import InputError

LARGEST_FILE = 10_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_QUOTED = r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'"""


def without_comment(line: str) -> str:
    return re.sub(rf"({_QUOTED})|#.*", lambda found: found[1] or "", line)


def without_strings(line: str) -> str:
    return re.sub(_QUOTED, '""', without_comment(line))


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    return "utf-16-le" if data[1:2] == b"\0" else "utf-16-be" if data[:1] == b"\0" else "utf-8"


def read_text(path: Path, what: str) -> str:
    """The text of a file with `#` comments. Bytes of an unknown code page may stand in comments only."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}. Check its path.") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path} is larger than {LARGEST_FILE:,} bytes, the limit for a {what}. Is it the right file?")
    text = data.decode(_encoding(data), "replace")
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))
    for number, line in enumerate(lines, 1):
        if re.search("[\ufffd\0]", without_comment(line)):
            raise InputError(f"{path}, line {number}: this is not UTF-8 text. Save the {what} as UTF-8.")
    # Web pages and word processors put in spaces that do not break, or have no width.
    spaces = rf"({_QUOTED})|([\u00a0\u202f\u2009])|[\ufeff\u200b]"
    return re.sub(spaces, lambda found: found[1] or " " * bool(found[2]), "\n".join(lines))
