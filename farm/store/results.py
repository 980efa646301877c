"""A result at the root of its store, for readers without ffs-farm."""

import json
import shutil
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from farm.store import nodes
from farm.store.folder import Folder

if TYPE_CHECKING:
    import xarray as xr

_MOST_CONSOLIDATED = 5000


def write_arrays(root: Folder, result: "xr.Dataset") -> None:
    """Write each variable as an array that appears whole. Only text goes through zarr-python, at 5 ms an array."""
    draft = root.temporary()
    text = [name for name, variable in result.variables.items() if variable.dtype.kind not in "biuf"]
    if text:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*does not have a Zarr V3 specification.*")
            plain = {name: {"chunk_key_encoding": {"name": "v2", "separator": "."}} for name in text}
            only = type(result)({name: result.variables[name] for name in text})
            only.to_zarr(draft, consolidated=False, zarr_format=3, encoding=plain)
    draft.mkdir(exist_ok=True)
    for name, variable in result.variables.items():
        if name not in text:
            nodes.write(draft / str(name), variable.values, list(map(str, variable.dims)), variable.attrs)
        (draft / str(name)).rename(root.path / str(name))
    shutil.rmtree(draft)


def _as_consolidated(metadata: dict[str, Any]) -> dict[str, Any]:
    return {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": metadata}}


def consolidated(root: Folder) -> dict[str, Any]:
    """Index all groups and arrays, if there are few enough. That lets xarray open the store with its defaults."""
    index: dict[str, Any] = {}
    waiting = [root / name for name in root.children()]
    while waiting:
        folder = waiting.pop()
        if len(index) > _MOST_CONSOLIDATED:
            return {}
        # What is not Zarr is a user's own.
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            metadata = json.loads((folder.path / nodes.METADATA).read_bytes())
            if metadata["node_type"] == "group":
                metadata |= _as_consolidated({})
                waiting += [folder / name for name in folder.children()]
            index[folder.path.relative_to(root.path).as_posix()] = metadata
    return _as_consolidated(index)
