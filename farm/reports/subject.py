"""What a run is about, in words: its model, its λ, and its states A and B.

All of it comes from the manifest, so it needs no model. A store has formulas and numbers, but only hashes of code.
"""

import ast
import re
from pathlib import PureWindowsPath
from typing import Any

from farm.kernels.score import FAR
from farm.reports.references import ENGINES
from farm.reports.words import counted, exact, listed
from farm.store.manifest import RunManifest

_KINDS = {
    "SDE": "Stochastic differential equation",
    "Langevin": "Langevin dynamics",
    "Reactions": "Reaction network",
    "Stepper": "Stochastic model",
    "EngineModel": "Stochastic model",
    "Program": "External program",
} | {name: f"{name} simulation" for name in ENGINES}
_BUILT_IN = {"farm maier_stein.<locals>.drift": "Maier–Stein model", "farm double_well.<locals>.drift": "Double well"}
_READY_ORDERS = {
    "LargestCluster": "the number of atoms in the largest cluster",
    "LargestIce": "the number of molecules in the largest cluster of ice, by the CHILL+ criterion",
    "Distance": "a distance between atoms",
    "Dihedral": "a dihedral angle",
}
_GENERIC_NAMES = ("model", "main", "run", "system", "topol", "workflow")
_MOST_NAMES, _LONGEST_IN_A_TITLE = 4, 32


class Subject:
    def __init__(self, manifest: RunManifest, store_name: str) -> None:
        self._store_name = store_name
        self.manifest, self.design = manifest, manifest.design
        self._parts: dict[str, str] = manifest.fingerprint["parts"]
        self._table = manifest.model or {}
        self.kind = str(self.value("kind"))
        self.built_in = _BUILT_IN.get(self._parts.get("drift", ""))
        design, fit = self.design, manifest.verdict and manifest.verdict.fit
        # A learned design has lost the thresholds of the given λ, and its fit has them.
        self._sign, self._a_edge, self._b_edge = (
            (fit.sign, fit.sign * fit.a_edge, fit.sign * fit.b_edge)
            if fit and design.learned
            else (design.sign, design.basin, design.interfaces[-1])
        )

    def value(self, part: str) -> Any:
        """Read a number, text or short list from the model's fingerprint; None if it has only a hash, or nothing."""
        try:
            return ast.literal_eval(self._parts.get(part, "None"))
        except (ValueError, SyntaxError):
            return None

    def _formula(self, part: str, in_table: Any) -> str | None:
        """Find the formula of a part of the model, in the fingerprint or else `in_table`; None if it is code."""
        # The fingerprint has only short ones. A user's function may make anything of the table's keys.
        text = self.value(part) or (None if ":" in str(self._table.get("use", "")) else in_table)
        return " ".join(text.split()) if isinstance(text, str) else None

    def _given_name(self) -> str | None:
        """Find what the user called the model's function or file, unless that is as generic as "model"."""
        file, _, function = str(self._table.get("use", "")).rpartition(":")
        files = [file] if file else [self._table.get(key) for key in ("sbml", "script", "top")]
        stems = [PureWindowsPath(name).stem for name in files if isinstance(name, str)]
        names = [function, *stems] if file else stems
        return next((name for name in names if name.lower() not in _GENERIC_NAMES), None)

    @property
    def name(self) -> str:
        kind, species = self.built_in or _KINDS.get(self.kind, self.kind), self.species
        if not self.built_in and (source := self._given_name()):
            return f"{kind} “{source}”"
        if species:
            return f"{kind} of {listed(species) if len(species) <= _MOST_NAMES else f'{len(species):,} species'}"
        return kind if self.built_in or self._store_name.lower() in _GENERIC_NAMES else f"{kind} “{self._store_name}”"

    @property
    def species(self) -> list[str]:
        return self.manifest.species or str(self.value("species") or "").split()

    @property
    def parameters(self) -> str:
        """The parameters of a built-in model, in words. It is empty for any other model."""
        if not self.built_in:
            return ""
        values = {"ε": self.value("noise") ** 2, "α": self.value("drift.alpha"), "μ": self.value("drift.mu")}
        return listed(f"{name} = {exact(value)}" for name, value in values.items() if value is not None)

    @property
    def has_coordinates(self) -> bool:
        """Whether the numbers of a state are worth drawing. An outside code's include counters and the like."""
        return self.kind not in (*ENGINES, "Program")

    @property
    def time_unit(self) -> str | None:
        return "ps" if self.kind in ("OpenMM", "GROMACS", "ASE") else None

    def time(self, value: float) -> str:
        return f"t = {exact(value)}" + (f" {self.time_unit}" if self.time_unit else "")

    def steps(self, count: float) -> str:
        """Put a count of steps into words. A step of an MD model is several of its time steps."""
        if self.kind in ENGINES:
            return counted(count * self.value("every"), "time step")
        return counted(count, "time step" if self.kind in ("SDE", "Langevin") else "simulation step")

    @property
    def several_starts(self) -> bool:
        return "starts" in self._parts or any(each.startswith("starts[1]") for each in self._parts)

    @property
    def has_order(self) -> bool:
        if any(each.startswith("order") for each in self._parts):
            return self._parts.get("order") != "None"
        # An engine or a program may work λ out itself.
        return self.kind not in ("SDE", "Langevin")

    @property
    def order(self) -> str | None:
        """The given λ as a formula, if it is one."""
        if self._parts.get("order") == "farm _first_coordinate":
            return "x"
        parts = [part for part in self._parts if part.startswith("order[") and part.endswith("]")]
        weights = {part[6:-1]: self.value(part) for part in parts}
        if self.kind != "Reactions" or not weights or not weights.keys() <= set(self.species):
            return self._formula("order", self._table.get("order"))
        terms = (
            f"{'−' if weight < 0 else '+'} {'' if abs(weight) == 1 else exact(abs(weight)) + ' '}{name}"
            for name, weight in weights.items()
        )
        return re.sub(r"^− ", "−", " ".join(terms).removeprefix("+ "))

    @property
    def order_in_words(self) -> str | None:
        if self.order and self.kind == "LAMMPS":
            return f"the value of “{self.order}” in the LAMMPS script"
        return self.order or _READY_ORDERS.get(str(self.value("order[kind]")))

    def _threshold(self, below: bool, edge: float, symbol: str) -> str | None:
        """Write the side of an edge that is towards A (`below`) or B as an inequality; None if the edge has no λ."""
        towards_a, towards_b = ("<", "≥") if self._sign > 0 else (">", "≤")
        return f"{symbol} {towards_a if below else towards_b} {exact(edge)}" if abs(edge) < FAR else None

    @property
    def has_a(self) -> bool:
        return abs(self._a_edge) < FAR or any(each.startswith("in_a") for each in self._parts)

    def a(self, symbol: str = "λ") -> str | None:
        """Write the condition for A; None if that is code, or there is no A."""
        return self._threshold(True, self._a_edge, symbol) or self._formula("in_a", self._table.get("in_a"))

    def b(self, symbol: str = "λ") -> str | None:
        """Write the condition for a B without named products; None if that is code."""
        return self._threshold(False, self._b_edge, symbol) or self._formula("in_b", self._table.get("in_b"))

    @property
    def products(self) -> dict[str, str | None]:
        given = table if isinstance(table := self._table.get("in_b"), dict) else {}
        return {name: self._formula(f"in_b[{name!r}]", given.get(name)) for name in self.design.products}

    @property
    def question(self) -> str:
        symbol = self.order if self.order and self.order.isidentifier() else "λ"
        a, b, names = self.a(symbol), self.b(symbol), self.design.products
        if names:
            b = listed(names, "or") if len(names) <= _MOST_NAMES else f"any of {counted(len(names), 'product')}"
        a, b = (text if text and len(text) <= _LONGEST_IN_A_TITLE else name for text, name in ((a, "A"), (b, "B")))
        if self.design.deadline:
            return f"probability of reaching {b} by {self.time(self.design.deadline)}"
        if self.design.from_start:
            return f"probability of reaching {b} before {a}"
        driven = f", averaged over a period of {exact(self.design.period)}" if self.design.period else ""
        return f"rate from {a} to {b}{driven}"
