"""The rates among several states: a run for each exit of each state, and a test that each forgets its past."""
