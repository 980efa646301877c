"""The typed records that the store keeps, and that the layers above it share. They need no numba.

Where a field is stored under another name than it has here, `Field(alias=…)` gives the stored one.
"""
