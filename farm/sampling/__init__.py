"""What a run does, as routines for the scheduler: calibrate, run a pilot, sample in blocks, and sweep a study."""
