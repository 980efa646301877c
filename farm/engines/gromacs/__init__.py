"""GROMACS, through the `gmx` command: each trial is one `mdrun`, whose frames are read as it writes them."""
