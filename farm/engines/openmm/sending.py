"""OpenMM's objects as XML for another process, with what the XML alone would lose."""

import contextlib
import pickle
import re
from collections.abc import Iterator
from typing import Any

from farm.errors import InputError

Setting = tuple[int, str, Any]
"""The number of a force, or −1 for the integrator; a setter; and its value."""

_FUNCTION = re.compile(r'(?<= function=")[0-9a-f]+(?="[^>]* type="PythonForce")')


def as_xml(name: str, thing: Any) -> str:
    import openmm

    try:
        return str(openmm.XmlSerializer.serialize(thing))
    except openmm.OpenMMException as error:
        remedy = "Give the PythonForce a function that is defined with `def`, at the top level of a file."
        plain = "Use a force or integrator that OpenMM can write as XML."
        raise InputError(
            f"{name} cannot be sent to the workers: {error} {remedy if 'PythonForce' in str(error) else plain}"
        ) from None


def python_functions(xml: str | None) -> list[Any]:
    """Unpickle the function of each PythonForce in the XML."""
    return [pickle.loads(bytes.fromhex(each)) for each in _FUNCTION.findall(xml or "")]


def with_code(xml: str) -> str:
    """Put each PythonForce's code into the XML. OpenMM pickles only its name, and crashes where that is unknown."""
    from farm.usercode.pickling import by_value

    def whole(match: re.Match[str]) -> str:
        try:
            return by_value(pickle.loads(bytes.fromhex(match[0]))).hex()
        except Exception as error:
            raise InputError(
                f"The function of a PythonForce cannot be sent to the workers: {error}. It must not use open files, "
                "locks or the like from outside it."
            ) from None

    return _FUNCTION.sub(whole, xml)


def load(xml: str) -> Any:
    import openmm

    # If a function cannot be loaded, this raises an exception, where OpenMM would crash.
    python_functions(xml)
    return openmm.XmlSerializer.deserialize(xml)


def _plain_settings(thing: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name of each setter of an OpenMM object whose getter gives a number or text, with that value."""
    for setter in dir(thing):
        if setter.startswith("set") and setter != "setRandomNumberSeed":
            with contextlib.suppress(Exception):
                value = getattr(thing, f"g{setter[1:]}")()
                value = value / value.unit if hasattr(value, "unit") else value
                if isinstance(value, int | float | str):
                    yield setter, value


def lost_settings(system: Any, integrator: Any, system_xml: str, integrator_xml: str) -> list[Setting]:
    """List the settings of the integrator and forces that their copies from XML have lost."""
    copied_system, lost = load(system_xml), []
    pairs = zip([integrator, *system.getForces()], [load(integrator_xml), *copied_system.getForces()], strict=True)
    for number, (original, copied) in enumerate(pairs, -1):
        kept = dict(_plain_settings(copied))
        lost += [(number, name, value) for name, value in _plain_settings(original) if kept.get(name, value) != value]
    return lost
