"""A study's store: a manifest that lists the sweep, and an ordinary store for each run under `runs`."""

import hashlib
import json
import re
from typing import Any

from farm.errors import InputError
from farm.store.manifest import MatrixManifest, StudyManifest
from farm.store.store import OWN_GROUP, Store


def begin(store: Store, manifest: StudyManifest | MatrixManifest) -> None:
    store.save(manifest)
    (store.root / "runs").ensure()


def run_name(point: dict[str, Any]) -> str:
    """Name a run's folder: readably, safely anywhere, and the same wherever the point stands in a sweep."""
    text = "_".join(f"{key.rpartition('.')[2]}={value}" for key, value in sorted(point.items()))
    digest = hashlib.sha256(json.dumps(point, sort_keys=True).encode()).hexdigest()
    return f"{re.sub(r'[^A-Za-z0-9.=+-]+', '_', text)[:80]}_{digest[:10]}"


def begun_run(store: Store, name: str) -> Store | None:
    """Open one run of a study, or return None if it has not begun."""
    if not re.fullmatch(r"[\w=+-][\w.=+-]*", name):
        raise InputError(f"{store.path} lists a run called {name!r}, which no study writes. It cannot be trusted.")
    run = store.run(name)
    return None if run.root.attributes() is None else run


def is_reserved(name: str) -> bool:
    """Whether an array of this name at the root would be taken for one of the store's own groups."""
    return bool(OWN_GROUP.fullmatch(name.lower())) or name.startswith("__")
