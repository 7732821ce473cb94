# A scheduler and workers that already run. They are left running.
kind: scheduler
address: tls://scheduler.example.org:8786   # or scheduler_file: scheduler.json
tls:                                        # leave out for tcp://
  ca_file: certs/ca.pem
  cert: certs/client.pem
  key: certs/client.key
# For `daskinterp plan` only. A run asks the workers.
workers: 8
threads: 4
memory: 16GiB
