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
    """Each appears whole. Only text, which a study has, goes through zarr-python: it takes 5 ms for an array."""
    draft = root.temporary()
    text = [name for name, each in result.variables.items() if each.dtype.kind not in "biuf"]
    if text:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*does not have a Zarr V3 specification.*")
            plain = {name: {"chunk_key_encoding": {"name": "v2", "separator": "."}} for name in text}
            only = type(result)({name: result.variables[name] for name in text})
            only.to_zarr(draft, consolidated=False, zarr_format=3, encoding=plain)
    draft.mkdir(exist_ok=True)
    for name, each in result.variables.items():
        if name not in text:
            nodes.write(draft / str(name), each.values, list(map(str, each.dims)), each.attrs)
        (draft / str(name)).rename(root.path / str(name))
    shutil.rmtree(draft)


def _inline(metadata: dict[str, Any]) -> dict[str, Any]:
    return {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": metadata}}


def consolidated(root: Folder) -> dict[str, Any]:
    """An index of all groups and arrays, if there are few enough. It lets xarray open the store as by default."""
    found: dict[str, Any] = {}
    waiting = [root / name for name in root.children()]
    while waiting:
        folder = waiting.pop()
        if len(found) > _MOST_CONSOLIDATED:
            return {}
        # What is not Zarr is a user's own.
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            metadata = json.loads((folder.path / nodes.METADATA).read_bytes())
            if metadata["node_type"] == "group":
                metadata |= _inline({})
                waiting += [folder / name for name in folder.children()]
            found[folder.path.relative_to(root.path).as_posix()] = metadata
    return _inline(found)
