"""`farm.report`: one HTML page on a run, with no script and nothing to fetch."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from farm.analysis.export import checked_target, replacing
from farm.api.execution import Execution
from farm.api.paths import Place
from farm.api.sensitivity import sensitivity as from_paths
from farm.api.stored_model import GivenModel, known_model
from farm.config.output import as_toml
from farm.config.settings import Sampling
from farm.errors import FarmError, InputError, whole_number
from farm.methods.table import METHODS
from farm.models.base import Model
from farm.models.reactions.model import Reactions
from farm.plots import panels
from farm.reports.headline import headline, stages
from farm.reports.matrix import matrix_contents
from farm.reports.mechanism import mechanism
from farm.reports.methods import methods
from farm.reports.subject import Subject
from farm.reports.words import whole
from farm.results.digits import sensitivity_rows
from farm.results.result import result_of, values_of
from farm.runtime.progress import duration
from farm.store.lock import is_live
from farm.store.manifest import MatrixManifest, RunManifest
from farm.store.store import Store
from farm.version import build


def _how_to_repeat(manifest: RunManifest) -> dict[str, str]:
    """Write out the settings and versions with which the run can be repeated, as Python or as a workflow file."""
    usual = {name: field.default for name, field in Sampling.model_fields.items() if name != "method"}
    settings = {key: value for key, value in manifest.settings.items() if value not in (None, usual.get(key))}
    if manifest.model is None:
        arguments = "".join(f"    {key}={value!r},\n" for key, value in (settings | {"seed": manifest.seed}).items())
        how = "The store does not hold the model. With that model, in Python:"
        text = f"farm.run(\n    model,\n{arguments})"
    else:
        how = "Save this as a workflow file, beside any files that it names, and give it to `farm run`."
        text = as_toml(manifest.seed, manifest.model, settings)
    if manifest.revisions:
        how = f"The run was revised on the way, so a new one will agree with it only within the errors. {how}"
    elif manifest.versions["ffs-farm"] != build():
        how = f"Another version began this run, so a new one will agree with it only within the errors. {how}"
    # The version of the random streams is no package's, and that of ffs-farm implies it.
    versions = ", ".join(f"{name} {version}" for name, version in manifest.versions.items() if name != "streams")
    return {"how": how, "settings": text, "versions": versions}


def _status(store: Store, complete: bool) -> dict[str, Any]:
    """Say whether the run is complete, running, failed or stopped, and how far an unfinished one has got."""
    record = store.driver()
    if complete:
        return {"state": "complete"}
    if not record:  # a study's driver keeps one record for all its runs
        return {"state": "not complete"}
    progress = {"meters": record.get("progress", {})}
    if is_live(record):
        left = record.get("seconds_left")
        return progress | {"state": "running" + (f", about {duration(left)} left" if left else "")}
    if record.get("state") == "failed":
        return progress | {"state": "failed", "failure": f"The run failed: {record.get('message')}"}
    return progress | {
        "state": "stopped",
        "failure": "The run was stopped. The same command resumes it, without any --until.",
    }


def _contents(store: Store, name: str, model: Model | None, count: int | None, execution: Execution) -> dict[str, Any]:
    """Gather all the values that the template report.html shows."""
    manifest, result = store.run_manifest(), result_of(store)
    values = values_of(store)
    subject, page = Subject(manifest, name), _status(store, result.complete) | _how_to_repeat(manifest)
    page |= {"name": name, "design": manifest.design, "fires_trials": METHODS[manifest.design.method].fires_trials}
    if result.sizes["block"]:
        page |= {"sampling": list(panels.result_panels(result))} | stages(result, manifest.design)
        page |= mechanism(store, subject, model, count, execution)
    elif known := int(result.p.count()):
        page |= stages(result, values["design"])
        page["stages"] = page["stages"][:known]
    if result.complete and result.rate > 0:
        page |= methods(subject, result, store.summary(manifest))
    doubts = [warning.text for warning in values["warnings"] if warning.is_doubt]
    return page | headline(subject, result, doubts, page["state"], page)


def _write_page(target: Path, template: str, page: dict[str, Any]) -> Path:
    loader = jinja2.PackageLoader("farm.reports", "")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    # Messages put keys and commands in backticks. Every second piece is one of those.
    text = environment.get_template(template).render(page, count=whole, pieces=re.compile(r"`([a-z_. -]+)`").split)
    with replacing(target) as file:
        file.write(text)
    return target


def report(
    store: Place,
    out: Place | None = None,
    *,
    count: int | None = None,
    model: GivenModel = None,
    sensitivity: xr.Dataset | None = None,
    cluster: Any = "threads",
    workers: int | None = None,
    progress: bool = False,
) -> Path:
    """Write a report on a run, as one HTML page that opens offline.

    The page gives the rate and whether it is reliable, plots of the sampling and of the paths, and a methods paragraph
    with the papers to cite. The run may be unfinished, or have failed. Its store is only read. For a rate matrix, the
    page has the graph of its states, all its numbers, and the main routes.

    Args:
        store: The folder of the run, as given to `farm.run` as `out`. For a study, give one of the stores in its
            folder `runs`.
        out: The HTML file to write. The default is the store's name with .html, in the working directory.
        count: How many paths to replay for the plots. The default is 1000, or 10 for a costly model such as MD.
        model: The run's model, or the path of its workflow file. Without it, the plots show only the stored points of
            the paths. It can be left out if the run came from a workflow with `maier_stein`, `double_well` or a table
            of reactions.
        sensitivity: What `farm.sensitivity` returned, to be shown too. For a network it is computed by default.
        cluster: Where the paths are replayed: "threads", "processes", a cluster file, a scheduler's address or a Dask
            Client.
        workers: How many threads, processes or jobs replay them.
        progress: Whether to show the progress of the replay on standard error.

    Returns:
        The path of the file that was written.

    Raises:
        InputError: If `store` holds no single run, `model` is not the one that made it, or `out` cannot be written.

    Example:
        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.5, -0.3], points=200, seed=1, out="run.zarr")
        >>> print(farm.report("run.zarr", model=model, count=10))
        run.html
    """
    opened = Store(store)
    if not isinstance(manifest := opened.manifest(), MatrixManifest):
        opened.run_manifest()  # refuses a study
    name = opened.path.resolve().name.removesuffix(".zarr")
    target = checked_target(f"{name}.html" if out is None else out, (".html", ".htm"), opened.path)
    count = None if count is None else whole_number("count", count)
    if isinstance(manifest, MatrixManifest):
        page = matrix_contents(opened, manifest) | _status(opened, manifest.complete) | {"name": name}
        return _write_page(target, "matrix.html", page)
    try:
        known = known_model(opened, model, any_features=not opened.run_manifest().design.learned)
    except InputError:
        # A model that the user did not give must not cost them the report.
        if model is not None:
            raise
        known = None
    page = _contents(opened, name, known, count, Execution(None, cluster, workers, progress=progress))
    if sensitivity is None and isinstance(known, Reactions) and manifest.complete:
        with suppress(FarmError):
            sensitivity = from_paths(
                store, model=model, count=count, cluster=cluster, workers=workers, progress=progress
            )
    if sensitivity is not None:
        page |= {"sensitivity": [panels.sensitivity_panel(sensitivity)], "sensitivities": sensitivity_rows(sensitivity)}
        shown = result_of(opened).warnings
        page["sensitivity_notes"] = [text for text in sensitivity.warnings if text not in shown]
    return _write_page(target, "report.html", page)
