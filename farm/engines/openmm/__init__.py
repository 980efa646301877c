"""OpenMM: the model that users make, and the engine behind it."""
