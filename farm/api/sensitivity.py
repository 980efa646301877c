"""`farm.sensitivity`: how a rate or a probability depends on each parameter, from the paths of one run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from farm.analysis.ensemble import Ensemble
from farm.analysis.genealogy import Genealogy
from farm.analysis.sensitivity import PathDerivatives
from farm.analysis.tasks import FarmedModel
from farm.api import variants
from farm.api.arguments import explained_like, suggesting
from farm.api.execution import Execution
from farm.api.paths import Place
from farm.api.run import run
from farm.api.stored_model import GivenModel, check_replayable, needed_model
from farm.errors import InputError, whole_number
from farm.expressions.trees import Expression
from farm.models.base import Model, fingerprint
from farm.models.continuous.langevin import Langevin
from farm.models.continuous.likelihood import BaoabLikelihood, EulerLikelihood
from farm.models.continuous.sde import SDE
from farm.models.likelihood import Likelihood
from farm.models.reactions.likelihood import NetworkLikelihood
from farm.models.reactions.model import Reactions
from farm.notices import Notice, notice, warning_attributes
from farm.results.datasets import BOUNDS, described
from farm.results.result import values_of
from farm.store.store import Store

_STUDY = "Use a study, which makes a run for each value."
_PATHS_PER_FAMILY = 3  # that reached B; those of one family are much alike, so more add little
_FEWEST_PATHS = 200


def _check_kind(model: Model) -> None:
    if not isinstance(model, SDE | Langevin | Reactions):
        raise InputError(
            f"Sensitivities need the chance of each step, which a {model.kind} model does not give. {_STUDY}"
        )
    if isinstance(model, Reactions) and model._network.events:
        raise InputError(f"In a network with events, a path does not show which reactions fired. {_STUDY}")


def _constants(model: Model) -> dict[str, int]:
    """Find the reactions of mass action, by their labels."""
    found: dict[str, int] = {}
    for number, reaction in enumerate(model._network.reactions if isinstance(model, Reactions) else ()):
        if not isinstance(reaction.rate, Expression):
            found[reaction.label + (f" ({number + 1})" if reaction.label in found else "")] = number
    return found


def _likelihood(model: Model, pairs: Sequence[tuple[Any, Any]]) -> Likelihood:
    if isinstance(model, Reactions):
        networks = [(getattr(low, "_network", low), getattr(high, "_network", high)) for low, high in pairs]
        return NetworkLikelihood(model._network, networks)
    return BaoabLikelihood(model, pairs) if isinstance(model, Langevin) else EulerLikelihood(pairs)


def _refusals(reasons: Mapping[str, str], asked: bool) -> list[Notice]:
    """Refuse the parameters that have no sensitivity if they were `asked` for by name, and otherwise warn of them."""
    warnings = [notice("no_sensitivity", name=name, reason=reason) for name, reason in reasons.items()]
    if warnings and asked:
        raise InputError(warnings[0].text)
    return warnings


@suggesting
@explained_like(run)
def sensitivity(
    store: Place,
    *,
    model: GivenModel | Callable[..., Model] = None,
    parameters: Mapping[str, Any] | Sequence[str] | None = None,
    count: int | None = None,
    cluster: Any = "threads",
    workers: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Find how the rate, or the probability, depends on each parameter of the model, from the paths of one run.

    A sensitivity is ∂ ln k/∂ ln θ. If it is 20, raising the parameter θ by 1% raises the rate k by about 20%. The
    stored paths are replayed, so no new run is needed. It works for networks, SDEs and Langevin dynamics.

    Args:
        store: The folder that was given to the run as `out`. It is only read.
        model: The run's network, or its workflow file, or a function that takes parameters and makes the model.
        parameters: A dict of the values at which that function made the run's model. Or a list of names. The default is
            all known ones, which are a network's `parameters` and its constants of mass action, or the numbers that the
            function takes.
        count: How many paths to replay. The default is three for each independent family.

    Returns:
        A Dataset with `sensitivity` along `parameter`, its `sensitivity_error` and its 95% `sensitivity_interval`.
        Read the attributes `reliable` and `warnings` too.

    Raises:
        farm.InputError: The model, or a parameter that you named, has no such derivative. Use `farm.study`.

    Example:
        >>> network = farm.Reactions({"-> X": 5, "X ->": 1}, start={"X": 5}, order="X")
        >>> run = farm.run(network, interfaces={"from": 7, "to": 20}, error=0.05, seed=1, out="run.zarr")
        >>> found = farm.sensitivity("run.zarr", model=network)
        >>> print(found.parameter.values, found.sensitivity.values > 0)
        ['-> X' 'X ->'] [ True False]
    """
    opened, execution = Store(store), Execution(None, cluster, workers, progress=progress)
    manifest = opened.run_manifest()
    source = variants.source_of(model, parameters, manifest)
    own = source.make({})
    _check_kind(own)
    # The run's model is checked before making others can change anything that it reads.
    known, constants, own_print = needed_model(opened, own, "A sensitivity"), _constants(own), fingerprint(own)
    own = variants.frozen(own)
    check_replayable(manifest, known)
    if not (names := variants.chosen(source, parameters, list(constants))):
        raise InputError(
            "The model is finished, so its parameters cannot be changed. Give a function that takes them and returns "
            "the model, as in model=farm.maier_stein."
        )
    nudged: dict[str, Any] = {}
    for name in names:
        if name in constants and isinstance(own, Reactions):
            nudged[name] = variants.with_constant_nudged(own._network, constants[name])
        else:
            nudged[name] = "moves A or B" if name in manifest.in_edges else variants.varied(source, name, own_print)
    source.make({})  # a function that sets a global variable leaves it as it was
    reasons = {name: found for name, found in nudged.items() if isinstance(found, str)}
    is_named = parameters is not None or len(reasons) == len(names)
    warnings, usable = _refusals(reasons, is_named), [name for name in names if name not in reasons]

    genealogy, values = Genealogy(opened), values_of(opened)
    usual = max(
        _FEWEST_PATHS, int(_PATHS_PER_FAMILY / np.nan_to_num(values["rate_error"] / values["rate"], nan=1.0) ** 2)
    )
    ensemble = Ensemble(genealogy, usual if count is None else whole_number("count", count))
    likelihood = _likelihood(own, [nudged[name][:2] for name in usable])
    likelihood.wide = _likelihood(own, [nudged[name][2:] for name in usable])
    with execution.driver(known.ranks) as driver:
        found = PathDerivatives(FarmedModel(driver, known, execution.travels, likelihood), likelihood, ensemble).found()
    lacking = (name for name, value in zip(usable, found.value, strict=True) if np.isnan(value))
    warnings += _refusals(dict.fromkeys(lacking, likelihood.why_none), is_named) + found.warnings
    warnings += [each for each in values["warnings"] if each.is_doubt or each.code == "incomplete"]

    what = "probability" if "probability" in values else "rate"
    variables = {
        "sensitivity": ("parameter", found.value, f"∂ ln k/∂ ln θ, for the {what} k"),
        "sensitivity_error": ("parameter", found.error, "Its standard error"),
        "sensitivity_interval": (("parameter", "bound"), found.interval, "Its 95% interval"),
        "lead_in": ((), found.lead_in, "The time before a path left A from which it was counted"),
        "steps": ((), found.steps, "The steps that were replayed"),
    }
    attributes = {"reliable": not any(each.is_doubt for each in warnings), **warning_attributes(warnings)}
    dataset = xr.Dataset(described(variables), {"parameter": np.array(usable, object), "bound": BOUNDS}, attributes)
    return dataset.reindex(parameter=np.array(names, object))
