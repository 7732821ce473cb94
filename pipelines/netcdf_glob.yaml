# An example to adapt: netCDF files read as they are, with no ingest. Each folder has one file a
# month, on the same grid, and the reference's may hold only some of the months. Land stays missing.
#
# The names are those of the NEMO ocean model, as in the NEMO/ folder of the iris-sample-data package.
# Its time_counter restarts in each file, so alpha is the coordinate time_centered.
observed: {path: ../data/nemo/observed/*.nc, variable: tos}
reference: {path: ../data/nemo/reference/*.nc, variable: tos}
alpha: time_centered
samples: [y, x]
net: {every: 2}
export: [netcdf]
cluster: {kind: local, workers: 2, threads: 1, memory: 1GiB}
output: ../out/netcdf_glob
