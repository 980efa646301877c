"""A model made again at other values of its parameters, for a sensitivity."""

import dataclasses
import inspect
import os
import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from farm.api.stored_model import HOW_TO_GIVE, is_pure_data
from farm.config.files import Workflow, read_workflow
from farm.config.models import factory_of, load_model
from farm.config.parameters import is_number
from farm.config.settings import suggestion
from farm.errors import InputError
from farm.models.base import Model, fingerprint
from farm.models.likelihood import NUDGE, WIDE_NUDGE
from farm.models.reactions.model import Reactions
from farm.models.reactions.network import Network
from farm.store.manifest import RunManifest
from farm.usercode.fingerprint import changed_contents, differences, only_parts
from farm.usercode.inspection import raised_in
from farm.usercode.pickling import by_value

FACTORS = 1 - NUDGE, 1 + NUDGE, 1 - WIDE_NUDGE, 1 + WIDE_NUDGE
_FAR_OFF = 1.25  # times a parameter, at which what it moves only in whole steps has moved too
_FIXED_PARTS = {
    "start": "the start",
    "in_a": "A",
    "in_b": "B",
    "order": "λ",
    "value of": "A, B or λ",
    "dt": "the time step",
}


class Source(NamedTuple):
    """What makes a run's model, and the values at which it did."""

    make: Callable[[Mapping[str, float]], Model]  # from the values that differ
    values: dict[str, float]  # of all parameters that are known


def _numbers_of(factory: Any, given: Mapping[str, Any]) -> dict[str, float]:
    """Collect a function's numeric arguments: those that are `given`, and its defaults."""
    parameters = inspect.signature(factory).parameters if callable(factory) else {}
    values = {name: each.default for name, each in parameters.items()} | dict(given)
    return {name: value for name, value in values.items() if is_number(value)}


def _called(factory: Callable[..., Any], given: Mapping[str, Any], changes: Mapping[str, float]) -> Model:
    try:
        model = factory(**{**given, **changes})
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{raised_in('The function that makes the model', error)}. Check `parameters`.") from None
    if not isinstance(model, Model):
        raise InputError(f"The function gives a {type(model).__name__}, not a model such as farm.SDE(...).")
    return model


def _of_network(model: Reactions) -> Source:
    values = model._parameter_values | model._network.local
    return Source(lambda changes: model._with_parameters(changes) if changes else model, values)


def _of_table(table: Mapping[str, Any], folder: Path) -> Source:
    if not callable(factory := factory_of(table, folder)) or table.keys() & {"reactions", "sbml"}:
        return _of_model(load_model(table, folder))
    return Source(lambda changes: load_model({**table, **changes}, folder), _numbers_of(factory, table))


def _of_model(model: Model) -> Source:
    return _of_network(model) if isinstance(model, Reactions) else Source(lambda _: model, {})


def source_of(model: Any, parameters: Any, manifest: RunManifest) -> Source:
    """Find what makes the run's model, from a model, a function, a workflow, or else the store itself."""
    if isinstance(model, str | os.PathLike):
        model = read_workflow(Path(model), also=("study",))
    if isinstance(model, Workflow):
        return _of_table(model.tables["model"], model.path.parent)
    if model is None:
        if manifest.model is None or not is_pure_data(manifest.model):
            raise InputError(f"A sensitivity needs the run's model, and a store holds no code. {HOW_TO_GIVE}")
        return _of_table(manifest.model, Path.cwd())
    if isinstance(model, Model):
        return _of_model(model)
    if not callable(model):
        raise InputError(
            f"model must be a network, a function that makes a model, or a workflow file, not {model!r:.60}."
        )
    given = parameters if isinstance(parameters, Mapping) else {}
    return Source(partial(_called, model, given), _numbers_of(model, given))


def chosen(source: Source, parameters: Any, constants: list[str]) -> list[str]:
    """List the names that were asked for. The default is all, with the `constants` of mass action."""
    known = [*source.values, *constants]
    if parameters is None:
        return [name for name in known if name != "dt"]
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in names:
        if name not in known and not (isinstance(parameters, Mapping) and not is_number(parameters[name])):
            raise InputError(f"{name!r} is not a parameter of the model. {suggestion(str(name), known)}")
        if isinstance(parameters, Mapping) and source.values.get(name, parameters[name]) != parameters[name]:
            raise InputError(f"parameters gives {name} = {parameters[name]}, and the model has {source.values[name]}.")
    names = [name for name in names if name in known]
    return list(dict.fromkeys([*names, *constants] if isinstance(parameters, Mapping) else names))


def frozen(model: Model) -> Model:
    """Copy a model with all that it reads, since making the next one may change that."""
    if not isinstance(model, Reactions):
        with suppress(Exception):
            copied: Model = pickle.loads(by_value(model))
            return copied
    return model


def _changes(before: dict[str, Any], after: dict[str, Any]) -> bool:
    return bool(differences(before, after) or changed_contents(before, after))


def varied(source: Source, name: str, own: dict[str, Any]) -> list[Model] | str:
    """Make the model at each of the `FACTORS` times a parameter, or say why that shows nothing.

    `own` is the fingerprint of the run's model.
    """
    models, prints, copies = [], [], []
    for factor in (*FACTORS, _FAR_OFF):
        try:
            model = source.make({name: factor * source.values[name]})
        except InputError as error:
            if factor != _FAR_OFF:
                return f"cannot be changed a little: {str(error).rstrip('.')}"
            continue
        models.append(frozen(model))
        prints.append(fingerprint(model))
        copies.append(fingerprint(models[-1]))
    for beginning, part in _FIXED_PARTS.items():
        if any(_changes(only_parts(own, (beginning,)), only_parts(each, (beginning,))) for each in prints):
            return f"moves {part}"
    if _changes(copies[0], fingerprint(models[0])):
        return "is kept in a class, a file or the environment, which all the models share"
    if not _changes(prints[0], prints[1]) and _changes(prints[1], prints[-1]):
        return "changes the model only in jumps"
    return models[: len(FACTORS)]


def with_constant_nudged(network: Network, number: int) -> list[Network]:
    """Copy a network with each of the `FACTORS` times the constant of one reaction of mass action."""
    copies = []
    for factor in FACTORS:
        reactions = list(network.reactions)
        reactions[number] = reactions[number]._replace(rate=reactions[number].rate * factor)
        copies.append(dataclasses.replace(network, reactions=reactions))
    return copies
