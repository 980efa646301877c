"""Writes small SBML files. Formulas are typed in libSBML's own notation, and it turns them into MathML."""

import pytest

libsbml = pytest.importorskip("libsbml", reason="needs the sbml extra")


def element(tag, inner="", **attributes):
    given = "".join(
        f' {name}="{str(it).lower() if isinstance(it, bool) else it}"'
        for name, it in attributes.items()
        if it is not None
    )
    return f"<{tag}{given}>{inner}</{tag}>"


def listing(kind, items):
    return element(f"listOf{kind}", "".join(items)) if items else ""


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2].strip()


def species(name, amount=10, **attributes):
    usual = {"compartment": "cell", "hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    return element("species", id=name, initialAmount=amount, **usual | attributes)


def dissolved(name, concentration, **attributes):
    return species(name, None, initialConcentration=concentration, **{"hasOnlySubstanceUnits": False} | attributes)


def parameter(name, value=None):
    return element("parameter", id=name, value=value, constant=False)


def reaction(name, equation, law, modifiers="", local=None, **attributes):
    """A term of the equation is X, 2*X, or n*X for a stoichiometry with the id n."""

    def reference(term):
        count, _, name = term.rpartition("*")
        own = {"id": count} if count.isalpha() else {"stoichiometry": count or 1}
        return element("speciesReference", species=name, constant=True, **own)

    left, right = ([*map(reference, side.split())] for side in equation.replace("<", "").split("->"))
    values = [element("localParameter", id=key, value=value) for key, value in (local or {}).items()]
    inner = listing("Reactants", left) + listing("Products", right)
    inner += listing("Modifiers", [element("modifierSpeciesReference", species=it) for it in modifiers.split()])
    inner += element("kineticLaw", (law if law[0] == "<" else math(law)) + listing("LocalParameters", values))
    return element("reaction", inner, id=name, **{"reversible": "<" in equation, "fast": False} | attributes)


def event(name, trigger, assignments, more="", initially=True, persistent=True, early=True):
    changes = [element("eventAssignment", math(it), variable=target) for target, it in assignments.items()]
    inner = element("trigger", math(trigger), initialValue=initially, persistent=persistent)
    return element(
        "event", inner + more + listing("EventAssignments", changes), id=name, useValuesFromTriggerTime=early
    )


def rule(name, formula, kind="assignmentRule"):
    return element(kind, math(formula), variable=name)


def assignment(name, formula):
    return element("initialAssignment", math(formula), symbol=name)


def function(name, formula):
    return element("functionDefinition", math(f"lambda({formula})"), id=name)


def unit(name, kind, scale=0, multiplier=1):
    inner = listing("Units", [element("unit", kind=kind, exponent=1, scale=scale, multiplier=multiplier)])
    return element("unitDefinition", inner, id=name)


BIRTH, DEATH = reaction("birth", "-> X", "5"), reaction("death", "X ->", "X")


def sbml_file(folder, *, size=1, substance="item", level=3, model=None, edit=lambda text: text, **parts):
    """By default X is born and dies. `parts` are the lists of the model, such as Species=[…]."""
    parts = {"Species": [species("X")], "Reactions": [BIRTH, DEATH]} | parts
    parts["Compartments"] = [element("compartment", id="cell", size=size, constant=False)]
    kinds = (
        "FunctionDefinitions UnitDefinitions Compartments Species Parameters InitialAssignments Rules Reactions Events"
    )
    inner = "".join(listing(kind, parts.pop(kind, ())) for kind in kinds.split())
    assert not parts
    head = {"xmlns": "http://www.sbml.org/sbml/level3/version1/core", "level": 3, "version": 1}
    units = {"substanceUnits": substance, "extentUnits": substance}
    if level == 2:
        head, units = {"xmlns": "http://www.sbml.org/sbml/level2/version4", "level": 2, "version": 4}, {}
        inner = inner.replace(' constant="true" stoichiometry', " stoichiometry")
    text = element("sbml", element("model", inner, **units | (model or {})), **head)
    (folder / "model.xml").write_text(edit(f'<?xml version="1.0" encoding="UTF-8"?>\n{text}'))
    return folder / "model.xml"
