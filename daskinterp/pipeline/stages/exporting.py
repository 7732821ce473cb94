"""The export stage: whether the exports suit the data, and writing each file."""

import dask.array as da
import numpy as np
import xarray as xr

from daskinterp.errors import InputError
from daskinterp.exports.csv_table import export_csv
from daskinterp.exports.netcdf import export_netcdf
from daskinterp.exports.picture_export import PICTURE_KINDS, check_pictures, export_pictures
from daskinterp.pipeline.data import Data
from daskinterp.pipeline.resume.output import Output
from daskinterp.storage.estimate_store import VARIABLE


def check_results(data: Data) -> None:
    """Refuse a stored type or an export that cannot hold the estimate, before any work is done."""
    pipeline, y = data.pipeline, data.y
    is_complex = any(dtype.kind == "c" for dtype in data.dtypes)
    if is_complex and pipeline.estimate.is_integer:
        raise InputError(f"estimate: {pipeline.estimate.dtype} cannot hold complex values. Give float32 or float64.")
    sizes = y.sizes(y.alpha_dims + y.sample_dims) | dict(data.outputs)
    empty = da.empty(tuple(sizes.values()), dtype=np.complex64 if is_complex else np.float32, chunks=-1)
    layout = xr.DataArray(empty, {name: y.array[name].variable for name in y.alpha}, tuple(sizes))
    for kind in pipeline.export:
        if kind in PICTURE_KINDS:
            check_pictures(kind, layout, y.alpha, y.sample_dims, data.calibration)


def export(name: str, data: Data, output: Output) -> None:
    """`name` is one of `export_names`."""
    kind, _, bound = name.partition(" ")
    if kind in PICTURE_KINDS:
        export_pictures(kind, output.estimate, output.exports[name], data.calibration, bound or VARIABLE)
    elif kind == "netcdf":
        export_netcdf(output.estimate, output.exports[name])
    else:
        steps = data.tables.steps if data.tables else None
        span = (np.datetime64(steps["first"], "us"), np.datetime64(steps["last"], "us")) if steps else None
        export_csv(output.estimate, output.exports[name], span=span)
