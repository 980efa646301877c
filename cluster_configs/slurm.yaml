# A plain SLURM site. See what it would submit, and whether SLURM accepts it:
#
#   farm submit workflow.toml --cluster slurm.yaml --dry-run

# dask-jobqueue's own keys. They describe ONE worker job.
jobqueue:
  slurm:
    cores: 4                # each runs one worker process
    memory: 8GB             # for the whole job
    walltime: "04:00:00"    # a job that runs out of time is replaced
    # queue: normal         # the partition; `sinfo` lists them
    # account: my_project
    # interface: ib0        # a network that login and compute nodes share, if their host names do not lead to one
    # job-extra-directives:
    #   - --qos=long
    # job-script-prologue:  # shell lines that run first
    #   - module load python

# The keys of ffs-farm. All are optional.
farm:
  jobs: 2                   # --workers overrides it
  # jobs: { minimum: 1, maximum: 50 }   # or as many as the work can use

  # The job in which `farm submit` runs the driver. It takes the queue, account, directives and prologue from above.
  driver:
    walltime: "24:00:00"
    memory: 4GB
    successors: 10          # how often it may hand over to a new job before its time is up
