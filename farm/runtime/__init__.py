"""The task farm: it cuts `Work` into tasks, runs them anywhere, and counts progress. It knows no method."""
