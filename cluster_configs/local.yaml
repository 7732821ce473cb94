# Worker processes on this machine. Leave a size out to share the machine's cores and memory.
kind: local
workers: 2
threads: 1      # of each worker
memory: 2GiB    # of each worker
