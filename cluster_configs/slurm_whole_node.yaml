# A SLURM site that hands out whole nodes.
jobqueue:
  slurm:
    cores: 128              # of one node: `sinfo -o "%P %c %m"` shows cores and memory
    memory: 240GB           # of one node, less a little; it is shared out among the workers
    job-mem: "0"            # asks SLURM for all the node's memory
    walltime: "12:00:00"
    job-extra-directives:
      - --nodes=1
      - --exclusive
    # processes: 16         # fewer processes with 8 threads each start sooner, and suit compiled models
    # queue: standard
    # account: my_project
    # interface: ib0

farm:
  jobs: { minimum: 1, maximum: 8 }    # nodes that have nothing to do are given back

  driver:
    job-extra-directives: []          # one core is enough, so not --exclusive
    # queue: shared                   # a partition that allows small jobs
    walltime: "24:00:00"
    memory: 8GB
