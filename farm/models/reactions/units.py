"""How many molecules the amounts in an SBML file stand for."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from farm.errors import InputError
from farm.models.reactions.network import is_count
from farm.notices import Notice, notice

AVOGADRO = 6.02214076e23
_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": AVOGADRO}


class SubstanceUnit(NamedTuple):
    name: str  # empty if the file declares none
    molecules: float | None  # None for a mass, or whatever else cannot be counted
    counted: bool  # whether it is made of items

    def __str__(self) -> str:
        return f"{self.name} ({self.molecules:.4g} molecules)" if self.molecules else self.name


def _substance_unit(model: Any, name: str) -> SubstanceUnit:
    """Look up a unit of substance by name, or the model's default for "", and count the molecules in it."""
    import libsbml

    # Level 2 has a unit called "substance" that files redefine; level 3 names one on the model.
    name = name or model.getSubstanceUnits() or "substance"
    if (definition := model.getUnitDefinition(name)) is None:
        if name == "substance":
            return SubstanceUnit("", None, False)
        return SubstanceUnit(name, _MOLECULES.get(name), _MOLECULES.get(name) == 1)
    size, kinds = 1.0, []
    for unit in definition.getListOfUnits():
        kinds.append(libsbml.UnitKind_toString(unit.getKind()))
        multiplier, exponent = (1.0 if it != it else it for it in (unit.getMultiplier(), unit.getExponentAsDouble()))
        scale = unit.getScale() if abs(unit.getScale()) < 200 else 0
        size *= _MOLECULES.get(kinds[-1], math.nan) * multiplier * 10.0**scale if exponent == 1 else math.nan
    if not 0 < size < math.inf:
        return SubstanceUnit(f"{name} ({' · '.join(kinds)})" if kinds != [name] else name, None, False)
    one = abs(size - 1) < 1e-5
    return SubstanceUnit(name, 1.0 if one else size, one or all(_MOLECULES[kind] == 1 for kind in kinds))


def listed(names: Iterable[str]) -> str:
    """Join up to six names with commas, and count the rest."""
    every = list(names)
    return ", ".join(every[:6]) + (f" and {len(every) - 6} more" if len(every) > 6 else "")


class Scales(NamedTuple):
    """Molecules for one unit: of each species, and of the extent in which kinetic laws count reactions."""

    species: dict[str, float]
    extent: float
    warnings: list[Notice]


def _not_counts_error(path: Any, model: Any, unit: SubstanceUnit, amounts: Mapping[str, float]) -> InputError:
    """Make the error that asks for molecules_per_unit, for a file whose amounts are not counts."""
    what = f"gives amounts in the unit {unit}, which is not a count of molecules"
    if not unit.name:
        what = "declares no unit of substance, and its amounts are not whole numbers"
        unit = SubstanceUnit("mole", AVOGADRO if model.getLevel() < 3 else None, False)
    elif unit.molecules:
        what = f"gives amounts in moles: its unit is {unit}"
    literal = ""
    if unit.molecules:
        largest = sorted(amounts, key=lambda name: -amounts[name])
        counts = listed(f"{name} = {amounts[name] * unit.molecules:.3g}" for name in largest)
        literal = f" Taken at its word, that is {unit.molecules:.6g}, and the counts would start at {counts}."
    return InputError(
        f"{path} {what}. The noise depends on the counts, so set molecules_per_unit to the number of molecules that "
        f"one unit stands for.{literal} If the amounts are counts already, set it to 1."
    )


def scales_of(path: Any, model: Any, amounts: Mapping[str, float], given: float | None) -> Scales:
    """Decide how many molecules each unit stands for, from the file's units or the `given` molecules_per_unit.

    `amounts` are those of the species that react, at the start.
    """
    units = {each.getId(): _substance_unit(model, each.getSubstanceUnits()) for each in model.getListOfSpecies()}
    used = [units[name] for name in amounts]
    extent = _substance_unit(model, model.getExtentUnits())
    extent = extent if extent.name or not used else used[0]
    converted = any(species.isSetConversionFactor() for species in (model, *model.getListOfSpecies()))
    sizes = {unit.molecules or unit.name for unit in (*used, extent) if unit.name}
    if given is not None:
        usual = _substance_unit(model, "").molecules or extent.molecules
        if converted and usual and all(unit.molecules for unit in (*used, extent)):
            ratios = {name: given * (unit.molecules or usual) / usual for name, unit in units.items()}
            return Scales(ratios, given * (extent.molecules or usual) / usual, [])
        names = listed(sorted({str(unit) for unit in (*used, extent) if unit.name}))
        mixed = [notice("sbml_several_units", units=names)] if len(sizes) > 1 else []
        return Scales(dict.fromkeys(units, given), given, mixed)
    # Files of level 2 often mark each species as items, and leave alone the unit in which reactions are counted.
    for unit in [*used, extent] if model.getLevel() > 2 else used:
        if not (unit.counted if unit.name else all(map(is_count, amounts.values()))):
            raise _not_counts_error(path, model, unit, amounts)
    extent = extent if extent.counted or not used else used[0]
    unnamed = [] if all(unit.name for unit in used) else [notice("sbml_no_unit")]
    scales = {name: (unit.molecules or 1.0) if unit.counted else 1.0 for name, unit in units.items()}
    return Scales(scales, extent.molecules or 1.0, unnamed)
