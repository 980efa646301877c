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
from farm.records import Design

MOST_STAGES = 10_000
MOST_PER_BLOCK = 2_000_000_000  # points, crossings and trials of one stage: rows are numbered in 32 bits
MOST_BLOCKS = 1_000_000
MOST_BLOCK_STAGES = 20_000_000  # each takes some hundred bytes in the driver
MOST_TIMES = 1000
DEFAULT_POINTS, DEFAULT_TRIALS = 1000, 3.0

Keys = TypeVar("Keys", bound=pydantic.BaseModel)


def as_number(value: Any) -> Any:
    """Read a number as people write it: also in quotes, as 1e4, or with a typographic minus."""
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
        with contextlib.suppress(ValueError):
            return kind(text)
    raise ValueError("must be a number")


def truth(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("must be true or false")
    return word in ("true", "yes", "on", "1")


def as_word(value: Any) -> Any:
    """Spell a text in lower case, with _ for its spaces and hyphens. Other values pass unchanged."""
    return re.sub(r"[\s-]+", "_", value.strip().lower()) if isinstance(value, str) else value


def _as_auto_or_bool(value: Any) -> Any:
    try:
        return "auto" if as_word(value) == "auto" else truth(value)
    except ValueError:
        raise ValueError('must be "auto", true or false') from None


def _as_prune_setting(value: Any) -> Any:
    """Read `prune`: "auto", true or false, a chance, or a list of chances for each stage."""
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(_as_list(value), list):
            chances = [[float(as_number(chance)) for chance in _as_list(own)] for own in _as_list(value)]
            if all(0 <= chance < 1 for own in chances for chance in own):
                return chances
        elif re.fullmatch(r"[a-z]+", str(value).strip().lower()):
            return _as_auto_or_bool(value)
        elif 0 <= (chance := as_number(value)) < 1:
            return float(chance) or False
    raise ValueError(
        'must be "auto", true, false, a chance from 0 to below 1, or a list of those chances for each stage'
    )


def _as_method_name(value: Any) -> str:
    for method in METHODS.values():
        if as_word(value) in (method.name, *method.other_names):
            return method.name
    *names, last = map(repr, METHODS)
    raise ValueError(f"must be {', '.join(names)} or {last}")


def _as_list(value: Any) -> Any:
    listed = isinstance(value, tuple | range) or (hasattr(value, "__array__") and np.ndim(value))
    return list(value) if listed else value


def _infinity_as_far(value: Any) -> Any:
    """Replace an infinite interface, which stands for the edge of a region, by ±FAR."""
    return math.copysign(FAR, value) if isinstance(value, float) and math.isinf(value) else value


def _shape_tag(value: Any) -> str:
    listed = isinstance(_as_list(value), list)
    return "(list)" if listed else "(table)" if isinstance(value, Mapping | pydantic.BaseModel) else "(one)"


def _by_shape(message: str) -> pydantic.Discriminator:
    """Make pydantic choose among a key's types by the value's shape, and give `message` if none has that shape."""
    return pydantic.Discriminator(_shape_tag, custom_error_type="shape", custom_error_message=message)


Number = Annotated[float, BeforeValidator(as_number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(as_number)]
Count = Annotated[Whole, Field(ge=1, le=2**62)]
TrialCount = Annotated[Number, Field(gt=0, le=MOST_PER_BLOCK)]
Level = Annotated[Number, BeforeValidator(_infinity_as_far)]
Duration = Annotated[Number, Field(gt=0, lt=1e90)]
Seed = Annotated[Whole, Field(ge=0, lt=2**64)]


class Strict(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)


class InterfaceRange(Strict):
    start: Number | None = Field(None, alias="from")
    to: Number | None = None
    count: Annotated[Whole, Field(ge=2, le=MOST_STAGES + 1)] | None = None


_Levels = Annotated[list[Level], BeforeValidator(_as_list), pydantic.Tag("(list)")]
_Range = Annotated[InterfaceRange, pydantic.Tag("(table)")]
_Trials = Annotated[
    Annotated[list[TrialCount], BeforeValidator(_as_list), pydantic.Tag("(list)")]
    | Annotated[TrialCount, pydantic.Tag("(one)")],
    _by_shape("must be a number, or a list with one per stage"),
]
_Time = Annotated[Number, Field(ge=0)]


class Sampling(Strict):
    """The checked `[sampling]` table. `docs/workflow.md` gives the meaning of each key."""

    method: Annotated[str, BeforeValidator(_as_method_name)] = DEFAULT.name
    interfaces: Annotated[_Levels | _Range, _by_shape("must be a list, or { from = …, to = … }")] | None = None
    basin: Number | None = None
    points: Annotated[Whole, Field(ge=1, le=MOST_PER_BLOCK)] | None = None
    trials: _Trials | None = None
    blocks: Annotated[Whole, Field(ge=1, le=MOST_BLOCKS)] = 1
    error: Annotated[Number, Field(ge=1e-5, lt=1)] | None = None
    budget: Count | None = None
    max_steps: Annotated[Whole, Field(ge=1, lt=2**32)] | None = None
    walkers: Annotated[Whole, Field(ge=1, le=2**16)] | None = None
    equilibration: Annotated[Whole, Field(ge=0, le=2**36)] | None = None
    window: Annotated[Whole, Field(ge=1, lt=2**32)] | None = None
    max_basin_steps: Count | None = None
    stride: Annotated[Whole, Field(ge=1, le=MOST_PER_BLOCK)] = 1
    choice: Annotated[Literal["even", "random"], BeforeValidator(as_word)] = "even"
    weighting: Annotated[Literal["weighted", "metropolis"], BeforeValidator(as_word)] = "weighted"
    keep: Annotated[Literal["points", "tallies", "frames"], BeforeValidator(as_word)] = "points"
    deadline: Duration | None = None
    times: Annotated[list[_Time], BeforeValidator(_as_list), Field(min_length=1, max_length=MOST_TIMES)] | None = None
    period: Duration | None = None
    from_start: Annotated[bool, BeforeValidator(truth)] = False
    learn: Annotated[bool | Literal["auto"], BeforeValidator(_as_auto_or_bool)] = "auto"
    prune: Annotated[Any, BeforeValidator(_as_prune_setting)] = "auto"
    step_cost: Annotated[Literal["auto", "low", "medium", "high"], BeforeValidator(as_word)] = "auto"
    until: Annotated[Whole, Field(ge=0, le=MOST_STAGES)] | None = None
    revise: Annotated[bool, BeforeValidator(truth)] = False
    _in_edges: list[str] = pydantic.PrivateAttr(default_factory=list)  # see `parameters.sampling_with`

    @property
    def placing(self) -> bool:
        """Whether the inner interfaces are left to the pilot."""
        return not isinstance(self.interfaces, list) and (self.interfaces is None or self.interfaces.count is None)

    @property
    def block_points(self) -> int | None:
        """The points in each block, or None if the program chooses."""
        return None if self.error or self.budget else self.points or DEFAULT_POINTS

    @property
    def levels(self) -> tuple[float, ...]:
        """The values of λ that are given."""
        given = self.interfaces or []
        if isinstance(given, list):
            return tuple(given)
        if given.start is None or given.to is None:
            return tuple(end for end in (given.start, given.to) if end is not None)
        # Rounded, so that evenly spaced interfaces are the numbers one would have typed.
        scale = max(abs(given.start), abs(given.to)) or 1.0
        inner = np.linspace(given.start, given.to, given.count or 2)[1:-1]
        return given.start, *(round(float(x), 13 - int(np.log10(scale))) + 0.0 for x in inner), given.to

    def recorded(self, design: Design) -> dict[str, Any]:
        """The settings in one spelling, so that two which mean the same compare equal. `design` is theirs."""
        # `until` and `revise` say what one call does, and not what the run is.
        keys: dict[str, Any] = self.model_dump(by_alias=True, exclude={"until", "revise"})
        keys |= {"points": self.block_points, "trials": None}
        if self.block_points:
            keys["trials"] = design.trials[0] if self.placing or self.learn is True else list(design.trials)
        if not self.placing:
            keys["interfaces"] = list(self.levels)
        elif self.interfaces:
            keys["interfaces"] = {key: value for key, value in keys["interfaces"].items() if value is not None}
        return keys if design.thresholds.scored else keys | {"basin": design.basin}


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(as_word(word), known, 1) or difflib.get_close_matches(word, known, 1)
    return f"Did you mean {close[0]}?" if close else f"The choices are: {', '.join(known) or 'none'}."


def _error_sentence(problem: Any, keys: type[pydantic.BaseModel], table: str) -> str:
    path = [part for part in problem["loc"] if not str(part).startswith("(")]
    name = table + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    name, given = name.lstrip("."), repr(problem["input"])
    if problem["type"] == "extra_forbidden":
        fields = (InterfaceRange if "(table)" in problem["loc"] else keys).model_fields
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
        raise InputError(_error_sentence(first, keys, table)) from None


def _check_interfaces(sampling: Sampling, prefix: str) -> None:
    levels, span = sampling.levels, sampling.interfaces
    if isinstance(span, InterfaceRange) and span.count and len(levels) < 2:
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


def _check_time_keys(sampling: Sampling, prefix: str) -> None:
    if sampling.deadline and sampling.period:
        raise InputError(
            f"{prefix}deadline asks for a probability from the start, and {prefix}period for a steady rate. Remove "
            f"one; with a deadline, a driven model needs no period."
        )
    if sampling.from_start:
        for key in ("deadline", "period", "equilibration"):
            if getattr(sampling, key):
                raise InputError(
                    f"{prefix}from_start asks whether B comes before A, however long that takes, so there is no "
                    f"{prefix}{key}. Remove one of the two."
                )
        if not METHODS[sampling.method].fires_trials:
            raise InputError(
                f"Brute force has no {prefix}from_start. Use FFS with a list of interfaces that has only the edges "
                "of A and B, which is the same."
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
    sampling, prefix = validated(Sampling, values, table), f"{table}." if table else ""
    _check_interfaces(sampling, prefix)
    _check_time_keys(sampling, prefix)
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
    method = METHODS[sampling.method]
    if sampling.until is not None and (not method.fires_trials or (sampling.until and method.job_stage(0) is None)):
        raise InputError(
            f"{prefix}until stops between two stages, and {method.short_title} goes through all stages at once. Use "
            'method = "ffs".'
        )
    if isinstance(sampling.prune, list) and (sampling.placing or sampling.learn is True):
        raise InputError(f"{prefix}prune can be a list only if the interfaces are one. Give one chance, or true.")
    return sampling


class _Seeded(Strict):
    seed: Seed | None = None


def seed_from(value: Any) -> int | None:
    return validated(_Seeded, {"seed": value}, "").seed


def given_or_drawn(seed: int | None) -> int:
    """Keep the given seed, or draw one of 48 bits, which survive every JSON reader and spreadsheet."""
    return secrets.randbits(48) if seed is None else seed
