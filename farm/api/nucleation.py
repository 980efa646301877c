"""`farm.nucleation`: the rate, the critical size and the barrier, from a run whose λ is the size of a cluster."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from farm.analysis.committors import Halfway, halfway, tree_committors
from farm.analysis.genealogy import Genealogy
from farm.api.arguments import explained_like
from farm.api.paths import Place, sample_size
from farm.api.run import run
from farm.api.stationary import stationary
from farm.api.stored_model import GivenModel, needed_model
from farm.arrays import Array
from farm.engines.molecular import MolecularModel
from farm.errors import InputError, whole_number
from farm.models.base import Model
from farm.results.datasets import described
from farm.results.result import result_of
from farm.results.variables import BOX_VARIABLES
from farm.store.store import Store

_POINTS_FOR_A_MEAN = 200  # of λ at an interface
_COARSENESS = 0.3  # kT over the critical size: in a nucleus of few atoms, no whole size has a committor of a half
_FEW_SIZES = 4  # so few may share a divisor by chance
_BIN = 0.08  # of the critical size, on each side of it; the barrier is still flat there


def _counts_by_ones(sizes: Array) -> bool:
    if (sizes != sizes.round()).any():
        return False
    return bool(len(set(sizes)) <= _FEW_SIZES or np.gcd.reduce(sizes.astype(int)) <= 1)


def _critical_size(genealogy: Genealogy, model: Model) -> Halfway:
    """Find the size at which the mean committor is a half, or say what the run lacks for that."""
    design = genealogy.design
    committors = tree_committors(genealogy, sample_size(genealogy, None, _POINTS_FOR_A_MEAN))
    sizes = model.order(committors.state.values)
    if design.sign < 0 or not _counts_by_ones(sizes):
        raise InputError(
            "λ must be the size of a cluster: a count that rises towards B, one by one. For the free energy along any "
            "other λ, see farm.stationary."
        )
    half = halfway(committors, sizes, np.nan, sizes=True)
    if committors.committor_mean[0] >= 0.5:
        raise InputError("Most clusters at the first interface grow to B already. Make a run that begins further back.")
    if not (half and half.error > 0):
        raise InputError(
            "The critical size needs an interface just beyond it, from which most clusters grow to B, but not all. Add "
            "one with --revise, and move B further out if many trials still fail in the last stage."
        )
    return half


@explained_like(run)
def nucleation(
    store: Place,
    *,
    model: GivenModel = None,
    sites: int | None = None,
    trials: int | None = None,
    cluster: Any = "threads",
    workers: int | None = None,
    gpus: Sequence[int] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Find the nucleation rate, the critical size and the barrier, from a run whose λ is the size of a cluster.

    The critical size is that at which a cluster is as likely to grow as to shrink. The barrier is −ln of the number of
    such clusters for each site, at equilibrium. It holds for dynamics with detailed balance, and takes fresh trials.

    Args:
        store: The folder that was given to the run as `out`.
        model: The run's model, or its workflow file, as for `farm.paths`.
        sites: The number of places at which a cluster may begin, such as the spins of a lattice. If `order` is a
            `farm.order.largest_cluster`, the default is the number of atoms that it looks at.
        trials: How many trials to fire from each interface for the barrier, as for `farm.stationary`.

    Returns:
        A Dataset with `critical_size` and `barrier`, which is in kT, and their errors. It also has the run's rates.

    Example:
        >>> reactions = {"-> X": 5, "X ->": {"propensity": "20 / (1 + X)**0.5 * (X > 0)"}}
        >>> model = farm.Reactions(reactions, start={"X": 0}, order="X")
        >>> result = farm.run(model, interfaces={"from": 3, "to": 50}, error=0.05, seed=1, out="run.zarr")
        >>> found = farm.nucleation("run.zarr", model=model, sites=1)
        >>> print(f"{found.critical_size:.0f}, {found.barrier:.0f} kT")
        16, 6 kT
    """
    genealogy = Genealogy(Store(store))
    known = needed_model(genealogy.store, model, "The critical size")
    if genealogy.design.clocked or genealogy.design.from_start or not known.question.has_order:
        raise InputError("Nucleation needs a steady rate, from a model whose `order` is the size of a cluster.")
    half = _critical_size(genealogy, known)
    if sites is None:
        # Another λ may count molecules, or only some of the atoms.
        if not (isinstance(known, MolecularModel) and known.counts_a_cluster):
            raise InputError("Give `sites`, the number of atoms, molecules or places at which a cluster may begin.")
        sites = known.atoms_looked_at(known.plain(known.start))
    sites = whole_number("sites", sites)

    middle, reach = round(half.value), max(1, round(_BIN * half.value))
    edges = middle + np.array([-3, -1, 1, 3]) * (reach + 0.5)
    where = {"cluster": cluster, "workers": workers, "gpus": gpus, "progress": progress}
    profile = stationary(store, bins=edges, trials=trials, equilibrium=False, model=model, **where)
    (before, density, after), error = profile.density.values, profile.density_error.values[1]
    if not density > 0:
        raise InputError("No trial got to the critical size, so there is no barrier to give. Raise `trials`.")
    slope = (before - after) / (2 * (2 * reach + 1))
    density += slope * (middle - half.value)
    # At equilibrium, only half of the critical clusters have last been in A. The run sees just those.
    barrier = -math.log(2 * density / sites)
    barrier_error = math.hypot(error / density, slope * half.error / density, _COARSENESS / half.value)

    result = result_of(genealogy.store)
    rates = ["rate", "rate_error", "rate_interval", *(each.name for each in BOX_VARIABLES if each.name in result)]
    variables = {
        "critical_size": ((), half.value, "The size from which a cluster is as likely to grow to B as to shrink to A"),
        "critical_size_error": ((), half.error, "Its standard error"),
        "critical_size_bracket": ("bound", [half.low, half.high], "The mean sizes at the interfaces on either side"),
        "barrier": ((), barrier, "−ln of the critical clusters for each site at equilibrium: the barrier in kT"),
        "barrier_error": ((), barrier_error, "Its standard error"),
        "sites": ((), sites, "The places at which a cluster may begin"),
    }
    return result[rates].assign(described(variables))
