"""All that a run chooses for itself, such as its equilibration, interfaces, trials and λ.

These choices change what a run costs, and never its estimator. `tuning` and `effort` hold the numbers behind them.
Nothing here runs a task or touches the store: `sampling.preparation` does that.
"""
