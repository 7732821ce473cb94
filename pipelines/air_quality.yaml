# Eight low-cost sensors that drift over 55 weeks, calibrated against a reference analyser.
# The fit sees the analyser in every fourth week, and is scored on the other weeks.
#
# Data: "Air Quality", UCI Machine Learning Repository, by S. De Vito and colleagues (ENEA).
# Put its table in data/ at the top of the checkout, and there run:
#
#   daskinterp ingest air-quality.csv air.zarr --time Date,Time \
#     --observed 'PT08.S1(CO),PT08.S2(NMHC),PT08.S3(NOx),PT08.S4(NO2),PT08.S5(O3),T,RH,AH' \
#     --reference 'CO(GT),NOx(GT),NO2(GT)' --missing -200 --window week --start 2004-03-11 --whole-windows
#   daskinterp run ../pipelines/air_quality.yaml
observed: {path: ../data/air.zarr, variable: y}
reference: {path: ../data/air.zarr, variable: x}
alpha: time
samples: [step]
net: {every: 4, start: 2}
filter: {bounds: [0, null]}
interval: 0.9
export: [csv]
cluster: {kind: local, workers: 2, threads: 1, memory: 1GiB}
output: ../out/air_quality
