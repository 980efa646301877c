"""Reads mass-action models from SBML, and names whatever else a file uses."""

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from farm.errors import InputError, how_to_install
from farm.models.network import Reaction

_ARITHMETIC = {
    "+": sum,
    "*": math.prod,
    "-": lambda values: values[0] - values[1] if len(values) > 1 else -values[0],
    "/": lambda values: values[0] / values[1],
    "^": lambda values: values[0] ** values[1],
}


class _Unsupported(Exception):
    pass


def _document(path: Path) -> Any:
    try:
        import libsbml
    except ImportError:
        raise InputError(f"Reading SBML needs the libsbml package. {how_to_install('sbml')}") from None
    if not path.is_file():
        raise InputError(f"The SBML file {path} does not exist. In a workflow, its path is relative to that file.")
    document = libsbml.readSBMLFromFile(str(path))
    errors = [document.getError(i) for i in range(document.getNumErrors())]
    if serious := [error for error in errors if error.isError() or error.isFatal()]:
        raise InputError(f"{path}, line {serious[0].getLine()}: not valid SBML: {serious[0].getShortMessage()}.")
    if document.getModel() is None:
        raise InputError(f"{path} holds no SBML model.")
    for expansion in ("expandFunctionDefinitions", "expandInitialAssignments"):
        wanted = libsbml.ConversionProperties()
        wanted.addOption(expansion, True)
        document.convert(wanted)
    return document


def _in_moles(model: Any, unit: str) -> bool:
    # Level 2 has a unit called "substance" that files redefine; level 3 names one on the model.
    name = unit or model.getSubstanceUnits() or "substance"
    definition = model.getUnitDefinition(name)
    return name == "mole" or bool(definition and any(each.isMole() for each in definition.getListOfUnits()))


def _other_features(document: Any) -> Iterator[str]:
    model = document.getModel()
    for kind, found in (
        ("the event", model.getListOfEvents()),
        ("a rule for", model.getListOfRules()),
        ("the constraint", model.getListOfConstraints()),
        ("an initial assignment to", model.getListOfInitialAssignments()),
    ):
        yield from (f"{kind} {each.getId() or f'on line {each.getLine()}'}" for each in found)
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if document.getLevel() > 2 and name != "l3v2extendedmath" and document.getPackageRequired(name):
            yield f"the package {name}"
    if any(each.isSetConversionFactor() for each in (model, *model.getListOfSpecies())):
        yield "conversion factors"
    if any(_in_moles(model, each.getSubstanceUnits()) for each in model.getListOfSpecies()):
        yield "amounts in moles (counts of molecules need the unit `item`)"


def _evaluate(node: Any, values: Mapping[str, float]) -> float:
    if node.isNumber():
        return float(node.getValue())
    if node.isName() and not node.getDefinitionURLString() and node.getName() in values:
        return values[node.getName()]
    symbol = node.getCharacter() if node.isOperator() else "^" if node.getName() in ("power", "pow") else None
    if symbol not in _ARITHMETIC:
        raise _Unsupported(f"`{node.getName()}` in its kinetic law")
    operation: Any = _ARITHMETIC[symbol]
    return float(operation([_evaluate(node.getChild(i), values) for i in range(node.getNumChildren())]))


def _terms(references: Any, varying: Mapping[str, float]) -> dict[str, int]:
    found: dict[str, int] = {}
    for each in references:
        number = each.getStoichiometry()
        if each.isSetStoichiometryMath() or not (number > 0 and number % 1 == 0):
            raise _Unsupported("a stoichiometry that is not a whole number")
        if each.getSpecies() in varying:
            found[each.getSpecies()] = found.get(each.getSpecies(), 0) + int(number)
    return found


def _mass_action(reaction: Any, fixed: dict[str, float], volumes: dict[str, float]) -> Iterator[tuple[str, float]]:
    """Find the constants by fitting the law to mass action at a few states, however the law is written."""
    law = reaction.getKineticLaw()
    if law is None or not law.isSetMath() or reaction.getFast():
        raise _Unsupported("`fast`" if reaction.getFast() else "no kinetic law")
    local = {each.getId(): each.getValue() for each in (*law.getListOfParameters(), *law.getListOfLocalParameters())}
    left, right = (_terms(side, volumes) for side in (reaction.getListOfReactants(), reaction.getListOfProducts()))
    catalysts = [each.getSpecies() for each in reaction.getListOfModifiers() if each.getSpecies() in volumes]
    left, right = (dict.fromkeys(catalysts, 1) | side for side in (left, right))
    directions = [(left, right), (right, left)][: 1 + (reaction.getReversible() and left != right)]
    states = [
        dict(zip(volumes, row, strict=True)) for row in np.random.default_rng(0).uniform(8, 40, (8, len(volumes)))
    ]
    rates = np.array(
        [_evaluate(law.getMath(), fixed | {s: n / volumes[s] for s, n in each.items()} | local) for each in states]
    )
    for falling in (True, False):
        basis = (
            np.array(
                [
                    [
                        Reaction("", side, {}, 1.0).propensity(each)
                        if falling
                        else math.prod(each[s] ** n for s, n in side.items())
                        for side, _ in directions
                    ]
                    for each in states
                ]
            )
            * [1, -1][: len(directions)]
        )
        scale = abs(basis).max(axis=0)
        parts = np.linalg.lstsq(basis / scale, np.nan_to_num(rates))[0]
        if np.allclose(basis / scale @ parts, rates, rtol=0, atol=1e-12 * abs(rates).max()):
            for sides, part, size in zip(directions, parts, scale, strict=True):
                if abs(part) > 1e-13 * abs(parts).max():
                    text = " -> ".join(" + ".join(f"{n} {s}" for s, n in side.items()) for side in sides)
                    yield text, float(f"{part / size:.11g}")
            return
    raise _Unsupported("a kinetic law that is not mass action")


def read_sbml(path: str | os.PathLike[str]) -> tuple[dict[str, float], dict[str, Any]]:
    """The reactions and the start. A law in n², as for concentrations, becomes one in n(n − 1)."""
    document = _document(Path(path))
    model, problems = document.getModel(), list(_other_features(document))
    sizes = {each.getId(): each.getSize() if each.isSetSize() else 1.0 for each in model.getListOfCompartments()}
    fixed = sizes | {each.getId(): each.getValue() for each in model.getListOfParameters()}
    volumes, amounts = {}, {}
    for each in model.getListOfSpecies():
        name, size = each.getId(), sizes.get(each.getCompartment(), 1.0)
        amount = each.getInitialAmount() if each.isSetInitialAmount() else each.getInitialConcentration() * size
        volume = 1.0 if each.getHasOnlySubstanceUnits() else size
        if each.getBoundaryCondition() or each.getConstant():
            fixed[name] = amount / volume
        else:
            volumes[name], amounts[name] = volume, round(amount, 6)
    reactions: dict[str, float] = {}
    for reaction in model.getListOfReactions():
        try:
            for text, constant in _mass_action(reaction, fixed, volumes):
                reactions[text] = reactions.get(text, 0.0) + constant
        except (_Unsupported, ArithmeticError) as problem:
            problems.append(f"the reaction {reaction.getId()}, with {problem}")
    if problems:
        raise InputError(
            f"{path} uses what farm.Reactions cannot simulate: {'; '.join(problems[:10])}. Only mass-action reactions "
            "between counts are read. Rewrite those parts, or write the model as a farm.Stepper."
        )
    reacting = {word for text in reactions for word in text.split()}
    return reactions, {name: amount for name, amount in amounts.items() if name in reacting}
