"""The basin run and the methods that follow it, as NumPy on top of a model. `table` lists the methods.

Work is done by functions of a range of walkers, trials or roots. Each reads from a `Source`, writes to a `Sink` and
returns tallies. Those are whole numbers, or one value per walker, so their sums do not depend on how the work was cut.
"""
