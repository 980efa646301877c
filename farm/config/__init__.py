"""Workflow and cluster files: from their text to checked settings and a model, and back."""
