# One GPU for each worker, for an MD engine. SLURM shows each job its own GPU only.
jobqueue:
  slurm:
    queue: gpu
    cores: 1                # so one trial at a time runs on the GPU
    job-cpu: 4              # the CPUs that SLURM reserves; that trial's ranks and threads may use all of them
    memory: 16GB
    walltime: "08:00:00"
    job-extra-directives:
      - --gres=gpu:1
    # account: my_project
    # job-script-prologue:
    #   - module load cuda

farm:
  jobs: { minimum: 1, maximum: 8 }

  # The driver takes a few steps of the model to check it, so it asks for a GPU as the workers do. If the model also
  # loads without one, set `queue` to a CPU partition here, and `job-extra-directives: []`.
  driver:
    walltime: "24:00:00"
    memory: 8GB
