"""Draw codec.png from a run of pipelines/codec_video.yaml. Run it at the top of the checkout."""

import io
from pathlib import Path

import xarray as xr
from PIL import Image

import daskinterp as di
from daskinterp import plot
from daskinterp.pipeline.config import load_pipeline
from daskinterp.pipeline.data import Data

data = Data(load_pipeline("pipelines/codec_video.yaml"))
y, x = data.y.array, data.x.array
estimate = xr.open_zarr("out/codec_video/estimate.zarr")["estimate"]
nodes = di.load("out/codec_video/model.zarr").nodes
held_out = xr.open_zarr("out/codec_video/errors.zarr")["squared_error"].sel(estimator="daskinterp")
ranked = held_out.drop_sel(frame=nodes).to_series().sort_values()
median = ranked.index[len(ranked) // 2]

figure = plot.signals(y, estimate, x, alpha="frame", samples=["row", "column"], at=median, nodes=nodes)
drawn = io.BytesIO()
figure.savefig(drawn, dpi=125)
Image.open(drawn).convert("L").save(Path(__file__).with_suffix(".png"), optimize=True)
