"""How the state of a simulation is held in an array: its numbers, its clock, and any Python objects."""
