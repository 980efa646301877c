"""The basin run, FFS, branched growth, Rosenbluth and brute force, as NumPy on top of a model.

Each method is a function of a range of work. It reads from a `Source`, writes to a `Sink` and returns tallies. Those
are whole numbers, or one value per walker, so their sums do not depend on how the work was cut into ranges.
"""
