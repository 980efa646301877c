"""The `[sampling]` keys: their types and limits, and one clear message for whatever is wrong with them."""

import contextlib
import difflib
import itertools
import math
import re
import secrets
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from farm.configurations.clock import LATE
from farm.errors import InputError
from farm.kernels.score import FAR
from farm.methods.table import DEFAULT, METHODS
from farm.records.design import Design

MOST_STAGES = 10_000
MOST_PER_BLOCK = 2_000_000_000  # points, crossings and trials of one stage: rows are numbered in 32 bits
MOST_BLOCKS = 1_000_000
MOST_BLOCK_STAGES = 20_000_000  # each takes some hundred bytes in the driver
MOST_TIMES = 1000
DEFAULT_POINTS, DEFAULT_TRIALS = 1000, 3.0

Keys = TypeVar("Keys", bound=pydantic.BaseModel)


def as_number(value: Any) -> Any:
    """A number as people write it: also in quotes, as 1e4, or with a typographic minus."""
    if isinstance(value, bool):
        raise ValueError("must be a number")
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-")
    if re.fullmatch(r"[-+]?[\d.]*\d,\d[\d,.]*", text):
        raise ValueError("has a comma, which could mean decimals or thousands: write 0.5 or 10000, or a list in [ ]")
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    raise ValueError("must be a number")


def truth(value: Any) -> bool:
    found = str(value).strip().lower()
    if found not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("must be true or false")
    return found in ("true", "yes", "on", "1")


def _word(value: Any) -> Any:
    return re.sub(r"[\s-]+", "_", value.strip().lower()) if isinstance(value, str) else value


def _learning(value: Any) -> Any:
    try:
        return "auto" if _word(value) == "auto" else truth(value)
    except ValueError:
        raise ValueError('must be "auto", true or false') from None


def _pruning(value: Any) -> Any:
    """ "auto", true or false, a chance, or a list of chances for each stage."""
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(_listed(value), list):
            found = [[float(as_number(chance)) for chance in _listed(own)] for own in _listed(value)]
            if all(0 <= chance < 1 for own in found for chance in own):
                return found
        elif re.fullmatch(r"[a-z]+", str(value).strip().lower()):
            return _learning(value)
        elif 0 <= (chance := as_number(value)) < 1:
            return float(chance) or False
    raise ValueError(
        'must be "auto", true, false, a chance from 0 to below 1, or a list of those chances for each stage'
    )


def _method(value: Any) -> str:
    for method in METHODS.values():
        if _word(value) in (method.name, *method.other_names):
            return method.name
    *names, last = map(repr, METHODS)
    raise ValueError(f"must be {', '.join(names)} or {last}")


def _listed(value: Any) -> Any:
    listed = isinstance(value, tuple | range) or (hasattr(value, "__array__") and np.ndim(value))
    return list(value) if listed else value


def _edge(value: Any) -> Any:
    """In a list of interfaces, an infinity stands for the edge of a region."""
    return math.copysign(FAR, value) if isinstance(value, float) and math.isinf(value) else value


def _shape(value: Any) -> str:
    listed = isinstance(_listed(value), list)
    return "(list)" if listed else "(table)" if isinstance(value, Mapping | pydantic.BaseModel) else "(one)"


Number = Annotated[float, BeforeValidator(as_number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(as_number)]
Count = Annotated[Whole, Field(ge=1, le=2**62)]
TrialCount = Annotated[Number, Field(gt=0, le=MOST_PER_BLOCK)]
Level = Annotated[Number, BeforeValidator(_edge)]
Duration = Annotated[Number, Field(gt=0, lt=1e90)]
Seed = Annotated[Whole, Field(ge=0, lt=2**64)]


class Strict(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Span(Strict):
    start: Number | None = Field(None, alias="from")
    to: Number | None = None
    count: Annotated[Whole, Field(ge=2, le=MOST_STAGES + 1)] | None = None


class Sampling(Strict):
    """`docs/workflow.md` gives the meaning of each key."""

    method: Annotated[str, BeforeValidator(_method)] = DEFAULT.name
    interfaces: (
        Annotated[
            Annotated[list[Level], BeforeValidator(_listed), pydantic.Tag("(list)")]
            | Annotated[Span, pydantic.Tag("(table)")],
            pydantic.Discriminator(
                _shape, custom_error_type="shape", custom_error_message="must be a list, or { from = …, to = … }"
            ),
        ]
        | None
    ) = None
    basin: Number | None = None
    points: Annotated[Whole, Field(ge=1, le=MOST_PER_BLOCK)] | None = None
    trials: (
        Annotated[
            Annotated[list[TrialCount], BeforeValidator(_listed), pydantic.Tag("(list)")]
            | Annotated[TrialCount, pydantic.Tag("(one)")],
            pydantic.Discriminator(
                _shape, custom_error_type="shape", custom_error_message="must be a number, or a list with one per stage"
            ),
        ]
        | None
    ) = None
    blocks: Annotated[Whole, Field(ge=1, le=MOST_BLOCKS)] = 1
    error: Annotated[Number, Field(ge=1e-5, lt=1)] | None = None
    budget: Count | None = None
    max_steps: Annotated[Whole, Field(ge=1, lt=2**32)] | None = None
    walkers: Annotated[Whole, Field(ge=1, le=2**16)] | None = None
    equilibration: Annotated[Whole, Field(ge=0, le=2**36)] | None = None
    window: Annotated[Whole, Field(ge=1, lt=2**32)] | None = None
    max_basin_steps: Count | None = None
    stride: Annotated[Whole, Field(ge=1, le=MOST_PER_BLOCK)] = 1
    choice: Annotated[Literal["even", "random"], BeforeValidator(_word)] = "even"
    weighting: Annotated[Literal["weighted", "metropolis"], BeforeValidator(_word)] = "weighted"
    keep: Annotated[Literal["points", "tallies", "frames"], BeforeValidator(_word)] = "points"
    deadline: Duration | None = None
    times: (
        Annotated[
            list[Annotated[Number, Field(ge=0)]], BeforeValidator(_listed), Field(min_length=1, max_length=MOST_TIMES)
        ]
        | None
    ) = None
    period: Duration | None = None
    learn: Annotated[bool | Literal["auto"], BeforeValidator(_learning)] = "auto"
    prune: Annotated[Any, BeforeValidator(_pruning)] = "auto"
    step_cost: Annotated[Literal["auto", "low", "medium", "high"], BeforeValidator(_word)] = "auto"

    @property
    def placing(self) -> bool:
        """Whether the inner interfaces are left to the pilot."""
        return not isinstance(self.interfaces, list) and (self.interfaces is None or self.interfaces.count is None)

    @property
    def block_points(self) -> int | None:
        """None if the program chooses."""
        return None if self.error or self.budget else self.points or DEFAULT_POINTS

    @property
    def levels(self) -> tuple[float, ...]:
        """The values of λ that are given."""
        given = self.interfaces or []
        if isinstance(given, list):
            return tuple(given)
        if given.start is None or given.to is None:
            return tuple(each for each in (given.start, given.to) if each is not None)
        # Rounded, so that evenly spaced interfaces are the numbers one would have typed.
        scale = max(abs(given.start), abs(given.to)) or 1.0
        inner = np.linspace(given.start, given.to, given.count or 2)[1:-1]
        return given.start, *(round(float(x), 13 - int(np.log10(scale))) + 0.0 for x in inner), given.to

    def recorded(self, design: Design) -> dict[str, Any]:
        """The settings in one spelling, so that two which mean the same compare equal. `design` is theirs."""
        found: dict[str, Any] = self.model_dump(by_alias=True) | {"points": self.block_points}
        found["trials"] = (
            (design.trials[0] if self.placing or self.learn is True else list(design.trials))
            if self.block_points
            else None
        )
        if not self.placing:
            found["interfaces"] = list(self.levels)
        elif self.interfaces:
            found["interfaces"] = {key: value for key, value in found["interfaces"].items() if value is not None}
        return found if design.thresholds.scored else found | {"basin": design.basin}


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(_word(word), known, 1) or difflib.get_close_matches(word, known, 1)
    return f"Did you mean {close[0]}?" if close else f"The choices are: {', '.join(known) or 'none'}."


def _sentence(problem: Any, keys: type[pydantic.BaseModel], table: str) -> str:
    path = [part for part in problem["loc"] if not str(part).startswith("(")]
    name = table + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    name, given = name.lstrip("."), repr(problem["input"])
    if problem["type"] == "extra_forbidden":
        fields = (Span if "(table)" in problem["loc"] else keys).model_fields
        known = [field.alias or key for key, field in fields.items()]
        return f"{name} is not a key. {suggestion(str(path[-1]), known)}"
    if problem["type"] == "missing":
        return f"{name} is missing. Add it."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if problem["type"] == "int_parsing_size":
        reason = "must be far smaller"
    reason = re.sub(r"a valid integer.*", "a whole number", reason).replace("a valid number", "a number")
    return f"{name} {reason}; it is {given if len(given) < 60 else given[:57] + '...'}."


def validated(keys: type[Keys], values: Mapping[str, Any], table: str) -> Keys:
    try:
        return keys.model_validate(values)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(_sentence(first, keys, table)) from None


def _check_interfaces(sampling: Sampling, prefix: str) -> None:
    levels, span = sampling.levels, sampling.interfaces
    if isinstance(span, Span) and span.count and len(levels) < 2:
        raise InputError(f"{prefix}interfaces has a count, so it needs both `from` and `to`.")
    if isinstance(span, list) and not 1 <= len(levels) <= MOST_STAGES + 1:
        raise InputError(too_few(prefix, len(levels)))
    sign = 1 if len(levels) < 2 or levels[-1] > levels[0] else -1
    for before, after in itertools.pairwise(levels):
        if sign * after <= sign * before:
            raise InputError(
                f"{prefix}interfaces must all increase or all decrease, but {after:g} follows {before:g}. "
                "Put them in order from A to B, each once."
            )


def too_few(prefix: str, count: int) -> str:
    return (
        f"{prefix}interfaces has {count:,} values. Give from 2 (the first interface and the edge of B) to "
        f"{MOST_STAGES + 1:,}."
    )


def _check_time(sampling: Sampling, prefix: str) -> None:
    if sampling.deadline and sampling.period:
        raise InputError(
            f"{prefix}deadline asks for a probability from the start, and {prefix}period for a steady rate. Remove "
            f"one; with a deadline, a driven model needs no period."
        )
    if sampling.deadline and sampling.equilibration:
        raise InputError(
            f"With {prefix}deadline the clock runs from the start, so there is no {prefix}equilibration. Remove it, "
            f"and give equilibrated states as the model's `starts`."
        )
    if sampling.times and not sampling.deadline:
        raise InputError(f"{prefix}times says where to report the curve up to a deadline. Set {prefix}deadline too.")
    if (times := sampling.times) and (times != sorted(set(times)) or times[-1] > (sampling.deadline or 0) * LATE):
        raise InputError(f"{prefix}times must rise, and end at or before the deadline, {sampling.deadline:g}.")


def sampling_from(values: Mapping[str, Any], table: str = "") -> Sampling:
    sampling, prefix = validated(Sampling, values, table), f"{table}." * bool(table)
    _check_interfaces(sampling, prefix)
    _check_time(sampling, prefix)
    for key in ("points", "trials"):
        if sampling.block_points is None and getattr(sampling, key) is not None:
            goal = "error" if sampling.error else "budget"
            raise InputError(
                f"{prefix}{goal} lets the program choose points and trials, but {prefix}{key} is set too. Remove one "
                f"or the other; `--set sampling.{key}=` removes a key."
            )
    if isinstance(sampling.trials, list) and (sampling.placing or sampling.learn is True):
        raise InputError(
            f"{prefix}trials must be one number when the program places the interfaces, or left to `error`."
        )
    if isinstance(sampling.prune, list) and (sampling.placing or sampling.learn is True):
        raise InputError(f"{prefix}prune can be a list only if the interfaces are one. Give one chance, or true.")
    return sampling


class _Seeded(Strict):
    seed: Seed | None = None


def seed_from(value: Any) -> int | None:
    return validated(_Seeded, {"seed": value}, "").seed


def given_or_drawn(seed: int | None) -> int:
    """48 bits survive every JSON reader and spreadsheet."""
    return secrets.randbits(48) if seed is None else seed
