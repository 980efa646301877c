"""`farm.check_order`: what the stored trials of a run say of its λ."""

import dataclasses

import numpy as np
import xarray as xr

from farm.adaptation.effort import effort_of
from farm.analysis.genealogy import Genealogy
from farm.analysis.trial_sample import check_by_trials
from farm.api.paths import Place
from farm.api.stored_model import GivenModel, needed_model
from farm.errors import InputError, NoPathError, whole_number
from farm.models.base import Model
from farm.models.regions import MOST_FEATURES, Features, GivenFeatures
from farm.notices import warning_attributes
from farm.results.datasets import described, order_used
from farm.results.order_check import trial_check_text
from farm.runtime.tasks import model_errors
from farm.store.store import Store


def _with_features(model: Model, features: GivenFeatures | None) -> Model:
    """Copy a model with other features, or return it as it is. Refuse if it then has none, or too many."""
    if features is not None:
        question = model.question
        given = Features(features, question.names, question.size)
        model = model.with_question(dataclasses.replace(question, features=given))
    if not model.has_features:
        raise InputError(
            "The check needs `features`: a function of the state that returns the numbers which λ might have missed. "
            "Add them to the model, or give them as features=."
        )
    if not 1 <= (count := model.features(model.start[None]).shape[1]) <= MOST_FEATURES:
        raise InputError(f"features must give from 1 to {MOST_FEATURES:,} numbers; it gives {count:,}.")
    return model


def check_order(
    store: Place, *, features: GivenFeatures | None = None, model: GivenModel = None, count: int | None = None
) -> xr.Dataset:
    """Find the features that predict a trial's success beyond λ, from the trials that a run has stored.

    This takes no steps, so it suits costly models, and the features need not be ones that the run knew of. It cannot
    see a channel that no trial entered.

    Args:
        store: The folder that was given to the run as `out`.
        features: The numbers to try, as a function of the state or a list of formulas. The default is the model's own.
        model: The run's model, or its workflow file, as for `farm.paths`. Its `features` may be new ones, unless λ was
            learned from them.
        count: The most points to use at each interface. The default is 2000, or 500 for a costly model.

    Returns:
        A Dataset with `missed`, which is true for each `feature` that λ should take account of, and the `p_value` of
        each. `saving` is how many times fewer steps such a λ would take. The attribute `order_check` says it in words.

    Example:
        >>> def drift(state):  # the barrier is lower where y is high, and y is slow
        ...     x, y = state
        ...     return x - x**3 + 0.2 * y, -0.05 * y
        >>> model = farm.SDE(drift, noise=(0.3, 0.2), dt=0.05, start=(-1, 0), order="x")
        >>> result = farm.run(model, interfaces=[-0.8, -0.5, -0.2, 0.8], trials=3, learn=False, seed=1, out="run.zarr")
        >>> found = farm.check_order("run.zarr", features=["x", "y"], model=model)
        >>> print(found.feature[found.missed].values)
        ['y']
    """
    opened = Store(store)
    genealogy = Genealogy(opened, one_order=True)
    if not genealogy.reaching[1] > 0:
        raise NoPathError("No trial succeeded, so the trials say nothing of λ. `farm show` says more.")
    known = needed_model(opened, model, "Checking λ", any_features=not genealogy.design.learned)
    count = whole_number("count", effort_of(known, genealogy.design).checked_points if count is None else count)
    with model_errors():
        found = check_by_trials(genealogy, known, _with_features(known, features), count)
    missed = np.isin(np.arange(len(found.names)), found.named) & bool(found.missed)
    variables = {
        "missed": ("feature", missed, "Whether it predicts success beyond λ, by enough to matter"),
        "p_value": ("feature", found.chances, "The chance of so strong a sign if it told nothing that λ does not"),
        "spread": (
            "interface",
            found.spreads,
            "The committor's mean square over its squared mean, due to the features",
        ),
        "saving": ((), found.saving, "How many times fewer steps a λ that took account of them would need"),
    }
    attributes = {"order_check": trial_check_text(found)} | order_used(genealogy.design)
    coordinates = {"feature": found.names, "interface": np.arange(len(found.spreads))}
    return xr.Dataset(described(variables), coordinates, attributes | warning_attributes(genealogy.warnings))
