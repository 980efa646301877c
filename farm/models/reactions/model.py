"""Reaction networks, by Gillespie's direct method on the lanes."""

import dataclasses
import functools
import operator
import os
from collections import namedtuple
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from farm.arrays import Array
from farm.configurations.arrays import one_or_many
from farm.configurations.clock import clock_of
from farm.errors import InputError
from farm.expressions import formulas
from farm.expressions.intervals import over_time
from farm.expressions.trees import TIME, Expression, Unreadable, evaluate, variable, written
from farm.kernels import lanes
from farm.kernels.native import LANES
from farm.kernels.score import ScoreParameters
from farm.models.continuous.base import check_order
from farm.models.fit import Forcing
from farm.models.question import Question
from farm.models.reactions import inlined, tabled, typed
from farm.models.reactions.forced_states import ForcedStates
from farm.models.reactions.forcing import forced_network, slow_reactions
from farm.models.reactions.network import MOST_MOLECULES, Network, assigned_values
from farm.models.reactions.timetable import Timetable
from farm.models.regions import Given, GivenFeatures, Products
from farm.models.vector import VectorModel, cell, coordinate
from farm.notices import Notice, notice

MOST_REACTIONS = 100_000
_LONGEST_TUPLE = 40
"""With more species, formulas read the counts where they lie: a long tuple is slow to compile."""
_SCATTERED, _SCATTERS = 1024, 2.0 ** np.arange(16)
"""So many counts are scattered around the start, by each of these spreads, to find reactions that are slow there."""

Table = Mapping[str, int]
Order = Mapping[str, float] | Given | None


@functools.lru_cache(64)
def counts_type(species: tuple[str, ...]) -> Any:
    """Make the class of a tuple of counts that a user's function can read by position, as state.X or as state["X"]."""

    def by_name(self: tuple[float, ...], key: Any) -> Any:
        if isinstance(key, str) and key not in species:
            raise KeyError(f"{key} is not a species")
        return tuple.__getitem__(self, species.index(key) if isinstance(key, str) else key)

    members = {"__getitem__": by_name, "__slots__": (), "_species": species}
    return type("Counts", (namedtuple("Counts", species, rename=True),), members)


@overload(operator.getitem)  # type: ignore[untyped-decorator]
def _count_by_name(counts: Any, name: Any) -> Any:
    """Teach numba to compile state["X"] on a tuple of counts, by looking up the position while it compiles."""
    species = getattr(getattr(counts, "instance_class", None), "_species", ())
    if isinstance(name, numba.types.StringLiteral) and name.literal_value in species:
        position = species.index(name.literal_value)

        def count(counts: Any, name: Any) -> Any:
            return counts[position]

        return count
    return None


def _start_tables(start: Any, starts: Any) -> list[Table]:
    """List the user's `start` or `starts`, and check that each is a table of counts."""
    for table in (tables := one_or_many(start, starts)):
        if not isinstance(table, Mapping):
            raise InputError(f'start must be a table such as {{"X": 82}}, not {table!r}.')
    return tables


class Reactions(VectorModel):
    """A model of molecules that react at random, simulated by Gillespie's method.

    The state is the count of each species, in the order of the attribute `species`. A step is one reaction. The
    *propensity* of a reaction is its chance of happening per unit of time.

    Args:
        reactions: A dict from reactions, such as `"2 A + B -> C"`, to their rate constants. The propensity is the
            constant times n(n − 1)… for each reactant, with no factorial. A reaction with `<->` takes a forward and a
            backward constant. For any other law, give the whole propensity: `{"propensity": "10 * X / (K + X)"}`.
        start: The counts to start from, such as `{"X": 82}`, in or near A. Other species begin at 0.
        order: The order parameter λ, one number that measures the progress from A to B. Give weights on species, such
            as `{"X": 1, "Y": -1}`, or a formula, or a function that reads the counts as `state.X` or `state["X"]`. With
            both `in_a` and `in_b` you can leave it out, and it is learned.
        in_a: A formula or a function of the counts that is true in A. Without it, A is all that lies before the first
            interface.
        in_b: The same for B, which otherwise begins at the last interface. A dict of them names several products.
        features: The numbers to learn λ from, as a function of the counts or a list of formulas. The default is the
            counts.
        starts: A list of dicts of counts to start from, in place of `start`.
        parameters: A dict of named numbers, which all formulas may use, as may constants such as `"k / 2"`.
            `farm.study` can vary them.

    Example:
        A protein is made and decays, so that there are 10 copies on average. How often does it reach 30?

        >>> gene = farm.Reactions({"-> X": "k", "X ->": 1}, parameters={"k": 10}, start={"X": 10}, order="X")
        >>> result = farm.run(gene, interfaces=[14, 18, 22, 26, 30], trials=20, seed=1)
        >>> print(f"{result.rate:.0e}")
        3e-06
    """

    _normals, leaps, forces = 0, True, True
    _unpickled = (*VectorModel._unpickled, "_step", "_timetable", "_forced")

    def __init__(
        self,
        reactions: Mapping[str, Any],
        *,
        start: Table | None = None,
        order: Order = None,
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[Table] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(reactions, Mapping):
            raise InputError(f'reactions must be a table such as {{"X ->": 3.5}}, not {reactions!r}.')
        if not 1 <= len(reactions) <= MOST_REACTIONS:
            raise InputError(f"A network needs from 1 to {MOST_REACTIONS:,} reactions; this has {len(reactions):,}.")
        tables = _start_tables(start, starts)
        declared = list(dict.fromkeys(name for table in tables for name in table))
        weighted = list(order) if isinstance(order, Mapping) else []
        read = functools.partial(typed.typed_network, dict(reactions), declared, weighted)
        self._set_up(read, typed.parameter_values(parameters), tables, order, in_a, in_b, features)

    @classmethod
    def from_sbml(
        cls,
        path: str | os.PathLike[str],
        *,
        order: Order = None,
        start: Table | None = None,
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[Table] | None = None,
        parameters: Mapping[str, float] | None = None,
        molecules_per_unit: float | None = None,
        literal_powers: bool = False,
    ) -> "Reactions":
        """Read a reaction network from an SBML file. This needs the `sbml` extra.

        In your own arguments and in all results, a species is its count of molecules, and goes by its id in the file.

        Args:
            path: The file, of SBML Level 2 or 3. It may be compressed as `.gz`, `.bz2` or `.zip`.
            order: The order parameter λ: weights on species, a formula or a function, as for `farm.Reactions`.
            start: A dict of counts that replace the file's initial amounts.
            in_a: A formula or a function of the counts that is true in A.
            in_b: The same for B, or a dict of several named products.
            features: The numbers to learn λ from, as a function or a list of formulas. The default is the counts.
            starts: A list of dicts of counts, in place of `start`.
            parameters: A dict of values that replace the file's. A parameter that belongs to one reaction is called
                `"reaction.name"`.
            molecules_per_unit: How many molecules one unit of the file's substance stands for. It is needed unless the
                file's amounts are counts.
            literal_powers: Where two like molecules meet, a law's n² is read as n(n − 1), the number of ordered pairs.
                True keeps the n².

        Returns:
            A `farm.Reactions`.

        Example:
            >>> from pathlib import Path
            >>> _ = Path("birth.xml").write_text('''
            ... <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
            ... <listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
            ... <listOfSpecies><species id="X" compartment="cell" initialAmount="0.5"/></listOfSpecies>
            ... <listOfReactions><reaction id="birth" reversible="false">
            ...   <listOfProducts><speciesReference species="X"/></listOfProducts>
            ...   <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><cn>2</cn></math></kineticLaw>
            ... </reaction></listOfReactions></model></sbml>'''.strip())
            >>> model = farm.Reactions.from_sbml("birth.xml", molecules_per_unit=600, order="X")
            >>> print(model.species, model.start)
            ('X',) [300.]
        """
        from farm.models.reactions.sbml import read_sbml

        if (scale := molecules_per_unit) is not None and (scale := typed.finite(scale, "molecules_per_unit")) <= 0:
            raise InputError(f"molecules_per_unit must be positive, not {molecules_per_unit!r}.")
        if not isinstance(literal_powers, bool):
            raise InputError(f"literal_powers must be true or false, not {literal_powers!r}.")
        tables = _start_tables({} if start is None and starts is None else start, starts)
        named = {name for table in tables for name in table}
        file = Path(path).absolute()  # a study reads it again
        read = functools.partial(read_sbml, file, molecules_per_unit=scale, literal_powers=literal_powers, named=named)
        model = cls.__new__(cls)
        model._set_up(read, typed.parameter_values(parameters), tables, order, in_a, in_b, features)
        return model

    def _set_up(
        self,
        read: Callable[[dict[str, float]], Network],
        parameters: dict[str, float],
        tables: list[Table],
        order: Order,
        in_a: Given | None,
        in_b: Products | None,
        features: GivenFeatures | None,
    ) -> None:
        """Build the model: `read` the network with these parameters, and check λ, the regions and the starts on it."""
        if not (order is None or callable(order) or (isinstance(order, Mapping | str) and order)):
            raise InputError(
                f'order must be weights on species, such as {{"X": 1}}, a formula or a function, not {order!r}.'
            )
        self._recipe: tuple[Any, ...] = read, parameters, tables, order, in_a, in_b, features
        network = self._network = read(parameters)
        self.species = tuple(network.initial)
        """The names of the state's coordinates: those of `start`, then the rest as they first appear."""
        sources = {name: f"state[{i}]" for i, name in enumerate(self.species)}
        names: formulas.Names = network.parameters | network.derived | sources
        if isinstance(order, Mapping):
            typed.check_named("order", order, sources | network.derived)
            order = {name: typed.finite(weight, f"order's weight on {name}") for name, weight in order.items()}
            if order.keys() - sources:
                order = " + ".join(f"{weight!r} * `{name}`" for name, weight in order.items())
        if isinstance(order, Mapping):
            question = Question.of(None, in_a, in_b, features, names, len(sources))
            self.question = dataclasses.replace(question, has_order=True, weights=order)
        else:
            self.question = Question.of(order, in_a, in_b, features, names, len(sources))
        self.timed_dynamics = network.timed
        self._check_time_bounds()
        self._start_from([self._start_state(table) for table in tables])
        if self.question.order:
            check_order(self.question.order, self._start_argument)
        for test in self.question.regions.products.values() or filter(None, [self.question.order]):
            if test.uses_time:
                network.warnings.append(notice("timed_arrival", role=test.role))
        texts = (str(count) for table in tables for count in table.values() if isinstance(count, str))
        in_starts = {name for text in texts for name in formulas.names_in(text, network.parameters)}
        self._unused = [name for name in network.unused if name not in self._named_values() and name not in in_starts]
        for name in self._unused:
            similar = typed.did_you_mean(name, parameters, 0.5)
            network.warnings.append(notice("unused_parameter", name=name, similar=similar))

    @property
    def _parameter_values(self) -> dict[str, float]:
        return {name: each.value for name, each in self._network.parameters.items() if each.value is not None}

    def _with_parameters(self, values: Mapping[str, Any]) -> "Reactions":
        """Build the same model again with other values of some parameters, for a study."""
        read, parameters, *rest = self._recipe
        model = type(self).__new__(type(self))
        model._set_up(read, parameters | typed.parameter_values(values), *rest)
        return model

    def _check_time_bounds(self) -> None:
        """Refuse a propensity or a trigger that cannot be bounded over a stretch of time, as thinning needs."""
        formulas = {f"the reaction {reaction.text!r}": reaction.rate for reaction in self._network.reactions}
        for what, formula in (formulas | {f"the event {it.name}": it.trigger for it in self._network.events}).items():
            try:
                if isinstance(formula, Expression) and formula.timed:
                    over_time(formula, TIME, variable("until"))
            except Unreadable as problem:
                raise InputError(f"In {what}: {problem}.") from None

    def _start_state(self, table: Table) -> Array:
        """Make a state from a table of starting counts: check them, fire the events of time 0, and check the result."""
        network = self._network
        typed.check_named("start", table, self.species)
        counts = network.initial | {name: typed.count(it, name, network.parameters) for name, it in table.items()}
        for name, count in counts.items():
            if np.isnan(count):
                raise InputError(f"The file gives {name} no initial value, so give it a count in every start.")
            if name not in network.continuous and not (0 <= count <= MOST_MOLECULES and count % 1 == 0):
                whose = "start's count" if name in table else "The file's initial count"
                remedy = "" if name in table else " Set molecules_per_unit, or give `start` a count for it."
                raise InputError(
                    f"{whose} of {name} must be a whole number from 0 to {MOST_MOLECULES:g}, not {count:g}.{remedy}"
                )
        try:
            counts = network.after_first_events(counts)
        except ValueError as problem:
            raise InputError(f"At the start, {problem}.") from None
        state = np.array(list(counts.values()))
        if any(network.wrong_propensities(counts, 0.0)) or (not network.timed and network.is_stuck(counts, 0.0)):
            raise InputError(f"At the start, {self.why_broken(state)}.")
        return state

    def _state_functions(self) -> list[Any]:
        """List the user's order, regions and features, as they were given."""
        given = [each.given for each in (self.question.order, *self.question.regions.tests) if each]
        features = self.question.features.given if self.question.features else []
        return [*given, *([features] if callable(features) else features)]

    def _named_values(self) -> dict[str, Expression]:
        """Find the parameters and derived quantities that the formulas of λ, the regions and the features name."""
        named = self._network.parameters | self._network.derived
        known = dict.fromkeys(("order", "λ", *self.species, *named))
        texts = [function for function in self._state_functions() if isinstance(function, str)]
        used = {name for text in texts for name in formulas.names_in(text, known)}
        return {name: each for name, each in named.items() if name in used}

    def describe(self) -> dict[str, Any]:
        network = self._network
        reactions = [
            f"{each.equation(ones=True)}: "
            + (f"propensity {written(each.rate, True)}" if isinstance(each.rate, Expression) else repr(each.rate))
            for each in network.reactions
        ]
        start = dict(zip(self.species, self.plain(self.start), strict=True))
        order = self.question.order.given if self.question.order else self.question.weights
        parts = {"reactions": reactions, "species": " ".join(self.species), "start": start, "order": order}
        if network.events:
            parts["events"] = [f"{event.described(True)} {event.persistent} {event.early}" for event in network.events]
        return parts | {f"value of {name}": written(each, True) for name, each in self._named_values().items()}

    def _understood(self) -> Iterator[str]:
        """Write a line for each reaction with its propensity, and for each event, for `farm check`."""
        for reaction in self._network.reactions:
            yield f"{reaction.label}  at  {written(reaction.law())}"
        yield from (f"the event {event.name}, {event.described()}" for event in self._network.events)

    def _with_derived(self, states: Array, times: Array) -> tuple[list[str], Array]:
        """Append to the states the species that are not in them and the variables of rules. Return the names too."""
        values = dict(zip(self.species, np.moveaxis(states, -1, 0), strict=True))
        derived = self._network.derived
        more = [np.broadcast_to(evaluate(formula, values, times), states.shape[:-1]) for formula in derived.values()]
        return [*self.species, *derived], np.stack([*values.values(), *more], -1) if more else states

    def prepare(self) -> list[Notice]:
        return super().prepare() + self._network.warnings

    def time_step(self) -> None:
        return None

    @functools.cached_property
    def _timetable(self) -> Timetable:
        return Timetable(self._network, self.plain(self.starts))

    def check_period(self, period: float) -> None:
        for fault in self._timetable.faults(period):
            raise InputError(
                f"With a period, walkers begin and restart at any time, and this model's events do not allow that: "
                f"{fault}. Check that everything repeats after {period:g}. Let the time alone decide a daily event, as "
                "in `time - 24 * floor(time / 24) >= 12`, and put what happens only once into `start` or `parameters`. "
                "Or ask for a `deadline`, whose walkers all begin at time 0."
            )

    def caught_up(self, states: Array, period: float) -> Array:
        if columns := self._timetable.columns:
            states[:, columns] = self._timetable.values(clock_of(states), period)
        return states

    def without_timetable(self, states: Array) -> Array:
        blanked = np.array(states)
        blanked[:, self._timetable.columns] = 0.0
        return blanked

    def _restarts(self, scoring: ScoreParameters) -> Array:
        restarts = super()._restarts(scoring)
        if self.question.clocked and scoring.deadline == np.inf:
            restarts[:, self._timetable.columns] = np.nan  # they run on with the clock
        return restarts

    def explain(self, state: Array) -> str:
        plain, time = self.plain(state), float(clock_of(state)) if self.question.clocked else 0.0
        if not np.isfinite(order := float(self.order(state[None])[0])) and np.isfinite(time):
            return f"λ is NaN or infinite {self._where(plain, time)}. Make `order` finite there, as log(1 + X) is at 0"
        return self.question.regions.overlap(self._view(plain), time, order) or self.why_broken(plain, time)

    def obeys_detailed_balance(self, states: Array) -> bool:
        """It is certain only for a chain, in which every reaction takes one step forwards or back."""
        changes = [each.changes for each in self._network.reactions if each.changes]
        back = {name: -count for name, count in changes[0].items()}
        return not self._network.events and all(each in (changes[0], back) for each in changes)

    def is_absorbing(self, state: Array) -> bool:
        counts = dict(zip(self.species, state.tolist(), strict=True))
        return not self._network.timed and self._network.is_stuck(counts, 0.0)

    def _where(self, state: Array, time: float) -> str:
        """Write a state as a phrase for a message, such as "at X = 3, Y = 0"."""
        shown = ", ".join(f"{name} = {count:g}" for name, count in zip(self.species[:20], state, strict=False))
        shown += ", …" if len(state) > 20 else ""
        return f"at {shown}, t = {time:g}" if self._network.timed else f"at {shown}"

    def why_broken(self, state: Array, time: float = 0.0) -> str:
        network, place = self._network, self._where(state, time)
        counts = dict(zip(self.species, state.tolist(), strict=True))
        # A network that the time cannot wake either runs on until its clock overflows.
        ended = network.timed and time > 1e14
        for problem in () if ended else network.wrong_propensities(counts, time):
            return (
                f"{problem} {place}. Make it finite and 0 or more in every state that the network can reach. If it is "
                "a net rate, write each direction as a reaction of its own"
            )
        for event in (event for event in network.events if evaluate(event.trigger, counts, time)):
            for problem in network.wrong_assignments(event, assigned_values(event, counts, time)):
                return f"{problem} {place}. A count must be a whole number of 0 or more: floor() may help"
        if ended or (not network.timed and network.is_stuck(counts, time)):
            return (
                f"the network is stuck, with no possible reaction {place}. If that is one way for the event to "
                f'end, name it as a product, as in in_b = {{ event = "…", stuck = "{self._stuck_formula(state)}" }}, '
                "and leave it out of any in_a. Otherwise add a reaction that leaves this state"
            )
        if overdrafts := network.overdrafts(counts, time):
            return f"{', or '.join(overdrafts[:3])} {place}. Make its propensity 0 when its reactants have run out"
        others = ", or the events trigger each other without end" if network.events else ""
        others += ", or a formula of the time has no bounds" if network.timed else ""
        remedy = "Check `order`, and that no count grows without bound"
        return f"λ or a propensity is NaN or infinite{others} {place}. {remedy}"

    def _stuck_formula(self, state: Array) -> str:
        """Write a formula that is true at a stuck state, such as "X == 0", for a message to suggest."""
        lacking = {name for reaction in self._network.reactions for name in reaction.reactants} or set(self.species)
        counts = [(name, count) for name, count in zip(self.species, state, strict=True) if name in lacking]
        used_up = [(name, count) for name, count in counts if not count]
        return " and ".join(f"{name} == {count:g}" for name, count in (used_up or counts)[:4])

    def _view(self, state: Array) -> Any:
        return counts_type(self.species)(*state.tolist())

    def _scattered(self, normal: Array, scale: float) -> Array:
        return np.maximum(super()._scattered(normal, scale).round(), 0)

    @functools.cached_property
    def _step(self) -> inlined.InlinedStep | tabled.TabledStep:
        """The writer of the step: straight-line code for a small network, and tables for any other."""
        network = forced_network(self._network, self.question.forcing) if self.question.forcing else self._network
        kind = inlined.InlinedStep if inlined.fits(network) else tabled.TabledStep
        return kind(network, self.question.clocked)

    def slow_reactions(
        self, basin: Array, relaxation: float, deadline: float | None, period: float | None
    ) -> Forcing | None:
        normal, counts = self._fixed_normals()[:_SCATTERED], self.plain(basin)
        times = np.linspace(0, deadline or period or 0, len(normal))
        near = np.maximum(counts[np.arange(len(normal)) % len(counts)] + normal.round(), 0), times
        far = [(self._scattered(normal, scale), times) for scale in _SCATTERS]
        usual = counts, np.linspace(0, times[-1], len(counts))
        return slow_reactions(self._network, usual, near, far, relaxation, deadline or np.inf)

    def plain(self, states: Array) -> Array:
        return np.ascontiguousarray(states[..., : len(self.species)])

    @functools.cached_property
    def _forced(self) -> ForcedStates | None:
        return ForcedStates(self._network, self.question.forcing) if self.question.forcing else None

    def from_plain(self, states: Array, time: Array | float = 0.0) -> Array:
        return super().from_plain(self._forced.from_counts(states) if self._forced else states, time)

    def forced_in(self, states: Array) -> Array:
        return self._forced.fired(states) if self._forced else super().forced_in(states)

    def features(self, states: Array) -> Array:
        return (
            self._forced.features(states) if self._forced and not self.question.features else super().features(states)
        )

    def _default_feature_source(self) -> list[str]:
        return self._forced.feature_source() if self._forced else super()._default_feature_source()

    def _closing_source(self) -> list[str]:
        return self._forced.clearing_source(learned=bool(self.question.fit)) if self._forced else []

    def feature_names(self) -> list[str]:
        forced = self._forced and not self.question.features
        return [*super().feature_names(), "the share of a proposal"] if forced else super().feature_names()

    def _own_memory(self) -> tuple[int, Array]:
        return self._step.rows, self._step.constants

    def _step_source(self) -> list[str]:
        return self._step.source(*self._own_places())

    @property
    def _reads_tuple(self) -> bool:
        """Whether the kernel gives the user's functions a tuple of counts, rather than a view of the memory."""
        return any(callable(function) or len(self.species) <= _LONGEST_TUPLE for function in self._state_functions())

    def _functions(self) -> dict[str, Any]:
        names = self._step.functions() | {"numba": numba}
        if self._reads_tuple:
            names["Counts"] = counts_type(self.species)
        if order := self.question.order:
            check_order(order, self._start_argument)
            names["order_at"] = order.function
        return names

    def _state_source(self) -> list[str]:
        if self._reads_tuple:
            return [f"state = Counts({', '.join(map(coordinate, range(len(self.species))))})"]
        first = lanes.STATE // LANES
        view = f"numba.carray(memory, ({first + len(self.species)}, {LANES}))[{first}:, lane]"
        return [f"state = {view if self._state_functions() else 0.0}"]

    def _order_source(self) -> list[str]:
        order, weights = self.question.order, self.question.weights
        if order:
            terms = [*self._state_source(), f"value = {order.source('order_at')} + 0.0"]
        elif not weights:
            terms = ["value = 0.0"]
        else:
            weighted = (f"{weight!r} * {coordinate(self.species.index(name))}" for name, weight in weights.items())
            terms = [f"value += {term}" if i else f"value = {term}" for i, term in enumerate(weighted)]
        # A stuck network waits for ever, and its infinite clock makes λ NaN. So does the NaN of a step that broke.
        return [*terms, f"value += 0.0 * {cell(lanes.CLOCK)}"]
