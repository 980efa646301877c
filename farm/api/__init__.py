"""`farm.run` and its siblings: from checked arguments to a finished Dataset."""
