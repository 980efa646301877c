"""Applying changed settings to a stored run, so that all its work that still holds is kept."""
