"""The routines that prepare a run. They farm out what `adaptation` needs to see, and record what it decides."""
