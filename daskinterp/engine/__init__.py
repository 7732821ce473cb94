"""The dask graphs, their block kernels, and the planning of chunks and memory."""
