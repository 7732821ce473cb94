"""zarr, netCDF and HDF5, opened where they lie as lazy arrays."""
