"""Running the methods as a task farm: executors, batch sizes, resuming and progress."""
