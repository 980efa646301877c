"""Solvers that involve no sampling and share no code with the product. They make the values in `reference.py`."""
