"""The dask graphs and their block kernels."""
