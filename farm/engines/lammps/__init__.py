"""LAMMPS: the model that users make, the engine behind it, and the reader of input scripts."""
