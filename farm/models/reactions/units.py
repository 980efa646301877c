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


def _unit(model: Any, name: str) -> SubstanceUnit:
    import libsbml

    # Level 2 has a unit called "substance" that files redefine; level 3 names one on the model.
    name = name or model.getSubstanceUnits() or "substance"
    if (definition := model.getUnitDefinition(name)) is None:
        if name == "substance":
            return SubstanceUnit("", None, False)
        return SubstanceUnit(name, _MOLECULES.get(name), _MOLECULES.get(name) == 1)
    size, kinds = 1.0, []
    for each in definition.getListOfUnits():
        kinds.append(libsbml.UnitKind_toString(each.getKind()))
        multiplier, exponent = (1.0 if it != it else it for it in (each.getMultiplier(), each.getExponentAsDouble()))
        scale = each.getScale() if abs(each.getScale()) < 200 else 0
        size *= _MOLECULES.get(kinds[-1], math.nan) * multiplier * 10.0**scale if exponent == 1 else math.nan
    if not 0 < size < math.inf:
        return SubstanceUnit(f"{name} ({' · '.join(kinds)})" if kinds != [name] else name, None, False)
    one = abs(size - 1) < 1e-5
    return SubstanceUnit(name, 1.0 if one else size, one or all(_MOLECULES[kind] == 1 for kind in kinds))


def listed(names: Iterable[str], most: int = 6) -> str:
    every = list(names)
    return ", ".join(every[:most]) + f" and {len(every) - most} more" * (len(every) > most)


class Scales(NamedTuple):
    """Molecules for one unit: of each species, and of the extent in which kinetic laws count reactions."""

    species: dict[str, float]
    extent: float
    warnings: list[Notice]


def _refusal(path: Any, model: Any, unit: SubstanceUnit, amounts: Mapping[str, float]) -> InputError:
    what = f"gives amounts in the unit {unit}, which is not a count of molecules"
    if not unit.name:
        what = "declares no unit of substance, and its amounts are not whole numbers"
        unit = SubstanceUnit("mole", AVOGADRO if model.getLevel() < 3 else None, False)
    elif unit.molecules:
        what = f"gives amounts in moles: its unit is {unit}"
    true = ""
    if unit.molecules:
        largest = sorted(amounts, key=lambda name: -amounts[name])
        counts = listed(f"{name} = {amounts[name] * unit.molecules:.3g}" for name in largest)
        true = f" Taken at its word, that is {unit.molecules:.6g}, and the counts would start at {counts}."
    return InputError(
        f"{path} {what}. The noise depends on the counts, so set molecules_per_unit to the number of molecules that "
        f"one unit stands for.{true} If the amounts are counts already, set it to 1."
    )


def scales_of(path: Any, model: Any, amounts: Mapping[str, float], given: float | None) -> Scales:
    """`amounts` are those of the species that react, at the start."""
    units = {each.getId(): _unit(model, each.getSubstanceUnits()) for each in model.getListOfSpecies()}
    used = [units[name] for name in amounts]
    extent = _unit(model, model.getExtentUnits())
    extent = extent if extent.name or not used else used[0]
    converted = any(each.isSetConversionFactor() for each in (model, *model.getListOfSpecies()))
    sizes = {each.molecules or each.name for each in (*used, extent) if each.name}
    if given is not None:
        usual = _unit(model, "").molecules or extent.molecules
        if converted and usual and all(each.molecules for each in (*used, extent)):
            ratios = {name: given * (unit.molecules or usual) / usual for name, unit in units.items()}
            return Scales(ratios, given * (extent.molecules or usual) / usual, [])
        names = listed(sorted({str(it) for it in (*used, extent) if it.name}))
        mixed = [notice("sbml_several_units", units=names)] if len(sizes) > 1 else []
        return Scales(dict.fromkeys(units, given), given, mixed)
    # Files of level 2 often mark each species as items, and leave alone the unit in which reactions are counted.
    for unit in (*used, *[extent] * (model.getLevel() > 2)):
        if not (unit.counted if unit.name else all(map(is_count, amounts.values()))):
            raise _refusal(path, model, unit, amounts)
    extent = extent if extent.counted or not used else used[0]
    unnamed = [] if all(unit.name for unit in used) else [notice("sbml_no_unit")]
    scales = {name: (unit.molecules or 1.0) if unit.counted else 1.0 for name, unit in units.items()}
    return Scales(scales, extent.molecules or 1.0, unnamed)
