"""The first release as a peer: it is taken from the git history, and run in a process of its own."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

COMMIT = "dd091be"
_SCRIPT = """
import json, time, warnings, numpy, xarray, daskinterp
warnings.simplefilter("ignore")
y, x, names = xarray.load_dataarray("y.nc"), xarray.load_dataarray("x.nc"), json.load(open("names.json"))
started = time.perf_counter()
model = daskinterp.fit(y, x, **names)
seconds = time.perf_counter() - started
numpy.savez("found", estimate=model.apply(y).values, error=model.expected_error.values, seconds=seconds)
"""


class Released(NamedTuple):
    estimate: np.ndarray
    expected_error: np.ndarray
    fit_seconds: float


@functools.cache
def _checkout() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", COMMIT, "daskinterp"], cwd=Path(__file__).parents[1])
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def released_default(y: xr.DataArray, x: xr.DataArray, alpha: str, samples: list[str]) -> Released:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        y.to_netcdf(folder / "y.nc")
        x.to_netcdf(folder / "x.nc")
        (folder / "names.json").write_text(json.dumps({"alpha": alpha, "samples": samples}))
        environment = os.environ | {"PYTHONPATH": _checkout().name}
        subprocess.run([sys.executable, "-c", _SCRIPT], cwd=folder, env=environment, check=True)
        with np.load(folder / "found.npz") as found:
            return Released(found["estimate"], found["error"], float(found["seconds"]))
