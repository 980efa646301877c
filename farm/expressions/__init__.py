"""Typed formulas and MathML as trees, and the Python statements that are written from those."""
