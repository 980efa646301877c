"""Opens an SBML file with libSBML, after checking that it is of a size that libSBML survives."""

import bz2
import contextlib
import gzip
import itertools
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any
from xml.parsers import expat

from farm.encoding import decoded
from farm.errors import InputError, how_to_install

MOST_BYTES = 100_000_000
DEEPEST_XML = 300
MOST_OPERANDS = 2000
"""The most operands of a sum or product, counting those of the operations around it: libSBML nests them in pairs."""

_DECLARED_ENCODING = r"""(<\?xml\s[^>]*?encoding\s*=\s*["'])([\w.-]+)"""
_OBVIOUS = {"constant", "fast", "reversible", "boundaryCondition", "hasOnlySubstanceUnits"}
_OBVIOUS |= {"useValuesFromTriggerTime", "persistent", "initialValue", "exponent", "scale", "multiplier"}
_ABOUT_NOTES = (*range(10401, 10405), *range(10801, 10806))
"""libSBML's errors in annotations and notes, which have no bearing on the dynamics."""
_EMPTY_LISTS = 20203, 21103, 21123, 21203
"""Its errors for an empty list in a model, a reaction, a law or an event. Such a list means the same as none."""


def _sbml_member(archive: zipfile.ZipFile, path: Path) -> str:
    """Name the one SBML file in a zip archive, passing over folders, notes, and the hidden files that macOS adds."""
    files = [name for name in archive.namelist() if not re.search(r"/$|(^|/)\.[^./]", name)]
    models = [name for name in files if name.lower().endswith((".xml", ".sbml"))] or files
    if len(models) != 1:
        raise InputError(f"{path} must hold one SBML file, and has {len(models)}. Unpack it, and name the one to read.")
    return models[0]


def _decompressed(path: Path) -> bytes:
    """Read a plain or compressed file, up to one byte more than the limit."""
    if (suffix := path.suffix.lower()) == ".zip":
        with zipfile.ZipFile(path) as archive, archive.open(_sbml_member(archive, path)) as member:
            return member.read(MOST_BYTES + 1)
    opener: Any = {".gz": gzip.open, ".bz2": bz2.open}.get(suffix, open)
    with opener(path, "rb") as file:
        return bytes(file.read(MOST_BYTES + 1))


def _xml_text(data: bytes) -> str:
    """Decode an XML file, and declare its encoding as UTF-8, which libSBML wants.

    Ids are ASCII, so a wrong guess at the encoding could spoil only names and notes.
    """
    text = decoded(data)
    if not (declared := re.match(_DECLARED_ENCODING, text)):
        return text
    if "\ufffd" in text and data.startswith(b"<?xml"):
        with contextlib.suppress(LookupError, ValueError):
            text = declared[0] + data[declared.end() :].decode(declared[2])
    return f"{declared[1]}UTF-8{text[declared.end() :]}"


def _check_xml_limits(text: str, path: Path) -> None:
    """Refuse XML that is malformed, defines entities, or is too deep or too long for libSBML."""
    parser = expat.ParserCreate()
    around: list[list[Any]] = []  # each open element's name, and the operands so far in it and around it

    def refuse(problem: str) -> None:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: {problem}, which is the limit.")

    def opened(name: str, attributes: dict[str, str]) -> None:
        if around and around[-1][0].endswith(("apply", "piecewise")):
            around[-1][1] += 1
        around.append([name, around[-1][1] if around else 0])
        if len(around) > DEEPEST_XML:
            refuse(f"its elements are nested more than {DEEPEST_XML} deep")
        if max(around[-1][1] - 1, len(re.findall(r"[-+*/^(,]", attributes.get("formula", "")))) > MOST_OPERANDS:
            refuse(f"a formula has more than {MOST_OPERANDS:,} operands in a row")

    def entity(*_: Any) -> None:
        raise InputError(f"{path} defines XML entities, which SBML does not use. Write them out.")

    parser.StartElementHandler, parser.EndElementHandler = opened, lambda _: around.pop()
    parser.EntityDeclHandler = entity
    try:
        parser.Parse(text, True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: not valid SBML: {error}.") from None


def _missing_attribute(error: Any) -> str | None:
    """Name the attribute that a libSBML error says is missing, if it has an obvious value. Otherwise return None."""
    match = re.search(r"attribute '(\w+)' is missing|missing the '(\w+)' attribute", error.getMessage())
    return next((name for name in _OBVIOUS if match and name.lower() == (match[1] or match[2]).lower()), None)


def _affects_dynamics(error: Any) -> bool:
    """Whether a message of libSBML is an error, and about something other than notes, empty lists or drawings."""
    drawing = error.getPackage() in ("layout", "render") or re.search(r"ackage '?(layout|render)", error.getMessage())
    harmless = drawing or error.getErrorId() in (*_ABOUT_NOTES, *_EMPTY_LISTS)
    return (error.isError() or error.isFatal()) and not harmless


def opened_document(path: Path) -> tuple[Any, list[str]]:
    """Read and check an SBML file. Return libSBML's document, and the required attributes that it lacks."""
    try:
        import libsbml
    except ImportError:
        raise InputError(f"Reading SBML needs the libsbml package. {how_to_install('sbml')}") from None
    if not path.is_file():
        raise InputError(f"The SBML file {path} does not exist. In a workflow, its path is relative to that file.")
    try:
        data = _decompressed(path)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read the SBML file {path}: {error}.") from None
    if len(data) > MOST_BYTES:
        raise InputError(f"{path} has more than {MOST_BYTES:,} bytes, which is the limit.")
    _check_xml_limits(text := _xml_text(data), path)
    document = libsbml.readSBMLFromString(text)
    errors = [document.getError(i) for i in range(document.getNumErrors())]
    serious = list(filter(_affects_dynamics, errors))
    for fault in itertools.filterfalse(_missing_attribute, serious):
        detail = fault.getMessage().strip().rpartition("\n")[2].strip().rstrip(".")
        raise InputError(f"{path}, line {fault.getLine()}: not valid SBML: {fault.getShortMessage()}: {detail:.300}.")
    if document.getModel() is None:
        raise InputError(f"{path} holds no SBML model.")
    return document, sorted({_missing_attribute(error) or "" for error in serious})
