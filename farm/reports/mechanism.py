"""What a report shows of the paths: their plots, the committors, the critical λ, and what was learned."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from farm.adaptation.effort import Effort, effort_of
from farm.analysis.averages import frames_by_path
from farm.analysis.channels import channels
from farm.analysis.committors import halfway, tree_committors
from farm.analysis.ensemble import Ensemble
from farm.analysis.genealogy import Genealogy
from farm.analysis.trial_sample import check_by_trials
from farm.api.execution import Execution
from farm.api.paths import sample_size, with_trajectories
from farm.api.stored_model import HOW_TO_GIVE, check_replayable
from farm.arrays import Array
from farm.errors import FarmError, InputError, RunError
from farm.kernels.score import shown_levels
from farm.models.base import Model
from farm.plots import panels
from farm.reports.subject import Subject
from farm.reports.words import exact, measured
from farm.results.digits import with_error
from farm.results.order_check import trial_check_text
from farm.runtime.tasks import model_errors
from farm.store.manifest import RunManifest
from farm.store.store import Store

_FRAME_BYTES = 2**27
_ROUTES = 6
_CHECKED_FEATURES = 8  # that are listed
_POINTS_FOR_A_MEAN = 100


def _paths_to_draw(ensemble: Ensemble, model: Model | None, execution: Execution) -> tuple[xr.Dataset, list[str]]:
    """Get the paths with their trajectories if that can be done. Otherwise get only their points, and a note on why."""
    manifest = ensemble.genealogy.manifest
    reason = f"Whole trajectories and their density need the run's model. {HOW_TO_GIVE}"
    if model is not None:
        try:
            check_replayable(manifest, model)
            return with_trajectories(ensemble, model, execution, most_bytes=_FRAME_BYTES), []
        except (InputError, RunError) as error:
            reason = str(error)
    points = ensemble.dataset()
    return points.assign_coords(coordinate=manifest.species) if manifest.species else points, [reason]


def _learned_order_section(manifest: RunManifest, model: Model | None, paths: xr.Dataset | None) -> dict[str, Any]:
    """Make the pictures of a learned λ and the table of channels. The section is empty if no λ was learned."""
    if not (manifest.verdict and (picture := manifest.verdict.picture)):
        return {}
    own_numbers = not any(part.startswith("features") for part in manifest.fingerprint["parts"])
    if paths is None or not (model or (own_numbers and not manifest.design.forced)):
        return {"learning": list(panels.learning_panels(picture, []))}

    def shown_features(states: Array, times: Array) -> Array:
        return np.asarray((model.features(model.from_plain(states, times)) if model else states)[:, picture.shown])

    began = paths.start_time.values if "start_time" in paths else np.zeros(paths.sizes["path"])
    states, times = paths.state.values, (began[:, None] + paths.time.values).ravel()
    points = shown_features(states.reshape(-1, *states.shape[2:]), times).reshape(*states.shape[:2], -1)
    chosen = np.unique(np.searchsorted(paths.weight.values.cumsum(), (np.arange(_ROUTES) + 0.5) / _ROUTES))
    routes = list(points[chosen])
    if "frame_path" in paths:
        frames = list(frames_by_path(paths))
        states, times = paths.frame_state.values, paths.frame_time.values
        routes = [shown_features(states[frames[i]], began[i] + times[frames[i]]) for i in chosen]
    rows, places = [], [f"near {picture.names[index]}" for index in picture.shown]
    for number, channel in enumerate(channels(paths, points, np.array(picture.noise)), 1):
        row = {"channel": str(number), "share of the rate": with_error(channel.share, channel.error)}
        rows.append(row | {place: f"{value:.3g}" for place, value in zip(places, channel.place, strict=True)})
    return {"learning": list(panels.learning_panels(picture, routes)), "channels": rows}


def _trial_check_section(genealogy: Genealogy, model: Model | None) -> dict[str, Any]:
    """Say what the run's own trials show of λ. With the model that is found out now, and otherwise as the run did."""
    found = genealogy.manifest.trial_check
    if model and model.has_features and model.features(model.start[None]).shape[1] > 1:
        with suppress(FarmError), model_errors():
            count = effort_of(model, genealogy.design).checked_points
            found = check_by_trials(Genealogy(genealogy.store, one_order=True), model, model, count)
    if not found:
        return {}
    rows = [
        {
            "feature": found.names[each],
            "chance of so strong a sign by luck": f"{found.chances[each]:.1g}"
            if found.chances[each] > 1e-9
            else "below 1e-9",
            "λ misses it": "yes" if found.missed and each in found.named else "no",
        }
        for each in np.argsort(found.chances, kind="stable")[:_CHECKED_FEATURES]
    ]
    return {"trial_check": trial_check_text(found), "checked_features": rows}


def _critical_order(genealogy: Genealogy, committors: xr.Dataset, model: Model) -> dict[str, str]:
    """Make the headline's row on the λ, or the cluster size, at which the mean committor is a half."""
    design = genealogy.design
    edge = np.nan if design.learned else shown_levels(design.interfaces)[-1]
    sized = getattr(model, "counts_a_cluster", False)
    name = f"Critical {'size' if sized else 'λ'}, from which B is as likely as A"
    if not (half := halfway(committors, model.order(committors.state.values), edge, sized)):
        return {name: "before the first interface"} if sized and committors.committor_mean[0] >= 0.5 else {}
    if not half.error > 0:
        return {name: f"between {exact(half.low, 3)} and {exact(half.high, 3)}"}
    # λ may well be near 0 there, which is no reason for a power of ten.
    decimals = max(0, 1 - int(np.floor(np.log10(half.error))))
    return {name: f"{half.value:z.{decimals}f} ± {half.error:.{decimals}f}".replace("-", "−")}


def mechanism(
    store: Store, subject: Subject, model: Model | None, count: int | None, execution: Execution
) -> dict[str, Any]:
    """Make the report's section on the paths. Whatever the store cannot show becomes a note that says why."""
    manifest = subject.manifest
    # Only the critical λ needs the committors' points, and λ at them. With a clock, λ alone does not decide it.
    ordered = model if model and model.question.has_order and not manifest.design.clocked else None
    try:
        genealogy = Genealogy(store)
        effort = effort_of(model, genealogy.design) if model else Effort()
        ensemble = Ensemble(genealogy, sample_size(genealogy, count, effort.plotted_paths))
        committors = tree_committors(genealogy, sample_size(genealogy, None, _POINTS_FOR_A_MEAN if ordered else 1))
    except FarmError as error:
        return {"notes": [str(error)]} | _learned_order_section(manifest, model, None)
    paths, notes = _paths_to_draw(ensemble, model, execution)
    if model and manifest.design.learned and "frame_order" in paths:
        which = "given" if model.question.has_order else "learned"
        notes.append(f"In the plots of paths, λ is the {which} order parameter.")
    path_panels = panels.path_panels(paths, subject.has_coordinates)
    return (
        _learned_order_section(manifest, model, paths)
        | _trial_check_section(genealogy, model)
        | {
            "mechanism": [*path_panels, panels.committor_panel(committors, manifest.design.deadline)],
            "notes": notes,
            "duration": measured(paths.path_duration, paths.path_duration_error),
            "critical": _critical_order(genealogy, committors, ordered) if ordered else {},
        }
    )
