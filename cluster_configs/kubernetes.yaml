# Pods made by the dask operator in kubectl's current context. Needs the kubernetes extra.
# Inputs and output must be on object storage, which the pods can reach.
kind: kubernetes
image: my-team/daskinterp:0.1.0   # yours, with the same Python and daskinterp as the run
namespace: default
workers: 8
threads: 4      # of each worker
memory: 16GiB   # of each worker
