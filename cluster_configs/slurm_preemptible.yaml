# A cheap queue whose jobs can be taken away at any moment. Each is replaced, and only its running tasks are redone.
jobqueue:
  slurm:
    queue: preempt          # your site's name for it: scavenger, backfill, low, ...
    cores: 2                # small, short jobs fit into the gaps between others
    memory: 4GB
    walltime: "01:00:00"
    # account: my_project
    # job-extra-directives:
    #   - --qos=preempt

farm:
  jobs: { minimum: 1, maximum: 100 }

  # Keep the driver on a queue that is not pre-empted: the workers end with it.
  driver:
    queue: normal
    job-extra-directives: []
    walltime: "48:00:00"
    successors: 20
