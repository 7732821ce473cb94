# One worker to a Slurm job. Needs the jobqueue extra.
kind: slurm
workers: 8
threads: 4      # of each worker
memory: 16GiB   # of each worker
walltime: 02:00:00
log_directory: logs
# queue: compute
# account: my-project
# interface: ib0
# local_directory: $TMPDIR
# directives: [--qos=preemptible]
# prologue: [module load python]
