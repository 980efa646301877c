"""Running an outside code in a process of its own, so that a crash cannot take a worker with it."""
