"""From the bytes of a user's file to text, whichever editor saved it."""

import codecs

_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # first, since one of these begins as UTF-16's does
    "utf-8-sig": (codecs.BOM_UTF8,),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def _encoding(data: bytes) -> str:
    """Tell a file's encoding from its byte order mark, or else from a zero among its first two bytes."""
    for name, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return name
    return "utf-16-le" if data[1:2] == b"\0" else "utf-16-be" if data[:1] == b"\0" else "utf-8"


def decoded(data: bytes) -> str:
    """Decode a file as Unicode. A code page is not guessed: its letters become U+FFFD, harmless in a comment."""
    return data.decode(_encoding(data), "replace").rstrip("\x1a")
