"""ASE: the model that users make, and the engine that runs their calculator and dynamics."""
