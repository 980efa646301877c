"""What the methods share: the basin run, resampling, firing and pruning trials, tallies and summaries."""
