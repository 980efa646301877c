"""From what users write (workflow files, Python arguments) to validated settings, and `farm.run` with its siblings."""
