# PBS Pro or OpenPBS. For sge, lsf, moab, oar or htcondor, write that name for `pbs`, with dask-jobqueue's keys for it.
jobqueue:
  pbs:
    cores: 8
    memory: 16GB
    walltime: "04:00:00"
    # queue: workq
    # account: my_project
    # resource-spec: nodes=1:ppn=8,mem=16gb   # for Torque; the default is select=1:ncpus=8:mem=15GB
    # interface: ib0
    # job-script-prologue:  # PBS does not pass on your environment
    #   - module load python

farm:
  jobs: 4

  # `farm submit` needs a site whose compute nodes may call qsub.
  driver:
    walltime: "24:00:00"
    memory: 4GB
    # resource-spec: nodes=1:ppn=1,mem=4gb
