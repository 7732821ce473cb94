# One worker to a PBS job. Needs the jobqueue extra.
kind: pbs
workers: 8
threads: 4      # of each worker
memory: 16GiB   # of each worker
walltime: 02:00:00
log_directory: logs
# queue: workq
# account: my-project
# interface: ib0
# local_directory: $TMPDIR
# directives: [-l place=scatter]
# prologue: [module load python]
