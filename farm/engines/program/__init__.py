"""An outside program: the model that users make, and the engine that calls it."""
