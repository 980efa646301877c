"""The four methods, a file for each. `table` lists them, and `common` has what they share.

Work is done by functions of a range of walkers, trials or roots. Each reads from a `RowReader`, writes to a `RowWriter`
and returns tallies. Those are whole numbers, or one value per walker, so their sums do not depend on how work was cut.
"""
