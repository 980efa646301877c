"""Finds what makes an OpenMM simulation change as it goes on: in a CustomIntegrator, or in Python that trials lack."""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any

_OF_THE_ATOMS = re.compile(r"x|v|(f|energy)\d*|uniform|gaussian")
_METADYNAMICS = re.compile(r"table\(cv0(, ?cv\d)*\)")
"""The energy of the force that openmm.app.Metadynamics adds."""


def _assignments(integrator: Any) -> dict[str, list[tuple[set[str], set[str]]]]:
    """List for each variable's assignments the names in the expression, and those in the conditions around it."""
    found, conditions = defaultdict(list), list[set[str]]()
    for index in range(integrator.getNumComputations() if hasattr(integrator, "getComputationStep") else 0):
        kind, variable, expression = integrator.getComputationStep(index)
        names = set(re.findall(r"\b[A-Za-z_]\w*", expression))
        if kind in (integrator.IfBlockStart, integrator.WhileBlockStart):
            conditions.append(names)
        elif kind == integrator.BlockEnd:
            conditions.pop()
        elif variable:
            found[variable].append((names, set().union(*conditions)))
    return found


def own_changes(integrator: Any, parameters: Collection[str]) -> tuple[list[str], list[str]]:
    """Name a CustomIntegrator's clocks that act on the atoms, and the `parameters` of the forces that it sets.

    A clock builds on its own last value, is never reset, and depends on neither the atoms nor noise.
    """
    assigned = _assignments(integrator)

    def sources(names: set[str]) -> set[str]:
        more = names.union(*(read | tested for name in names for read, tested in assigned.get(name, ())))
        return names if more == names else sources(more)

    def is_clock(name: str) -> bool:
        builds_up = all(name in sources(read) for read, _ in assigned[name])
        return builds_up and not any(map(_OF_THE_ATOMS.fullmatch, sources({name})))

    acting = sources({"x", "v", "dt", *parameters}) & assigned.keys()
    return sorted(filter(is_clock, acting)), sorted(assigned.keys() & set(parameters))


def left_out(system: Any, integrator: Any, fixed: Collection[str]) -> list[str]:
    """Word what only the user's own Python loop would change. `fixed` names the parameters that nothing here sets."""
    phrases = [f"the parameter {name}" for name in fixed if name == "t" or name.lower() in ("time", "clock")]
    energies = (force.getEnergyFunction() for force in system.getForces() if hasattr(force, "getCollectiveVariable"))
    if any(map(_METADYNAMICS.fullmatch, energies)):
        phrases.append("the bias of Metadynamics")
    if getattr(integrator.step, "__module__", "").partition(".")[0] != "openmm":
        phrases.append(f"whatever the Python method {type(integrator).__name__}.step changes")
    return phrases
