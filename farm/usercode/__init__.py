"""Handling the user's own Python code: telling it from libraries, fingerprinting it, and pickling it."""
