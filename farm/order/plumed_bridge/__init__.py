"""PLUMED as a function of a frame: reading its input, the process that holds its kernel, and what calls that."""
