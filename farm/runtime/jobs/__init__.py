"""Workers and drivers as batch jobs.

dask-jobqueue writes the job scripts. Its clusters neither report a refused job nor replace a dead one, so the jobs
are submitted and watched here.
"""
