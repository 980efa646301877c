# One large job that holds the driver and all the workers, for a site that favours those or lets no node submit.
#
#   farm submit workflow.toml --cluster slurm_allocation.yaml

# These keys describe ONE node.
jobqueue:
  slurm:
    cores: 128              # `sinfo -o "%P %c %m"` shows cores and memory
    memory: 240GB           # less a little; it is shared out among the workers
    job-mem: "0"            # asks SLURM for all the node's memory
    walltime: "24:00:00"
    # queue: standard
    # account: my_project
    # interface: ib0

farm:
  allocation:
    nodes: 4
    # tasks-per-node: 4     # then `cores` and `memory` are those of one task, such as one for each GPU

  driver:
    successors: 0           # further jobs, queued at once, that each go on where the last one's time ran out
