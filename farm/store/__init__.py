"""The Zarr layout of a run. Nothing outside this package knows a path or a file name in it."""
