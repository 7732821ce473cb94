"""The ingest of a made-up fleet's logs beside pandas: 100 devices, each with a year of daily files at 2 minutes.

Give fewer devices and days as arguments for a quick look. The full size needs 2 GiB of disk.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

from benchmarks.memory import MIB, peak_memory
from benchmarks.stores import GIB, scratch
from benchmarks.targets import target
from daskinterp.cli.bars import showing_progress
from daskinterp.pipeline.config import load_pipeline
from daskinterp.pipeline.data import Data
from daskinterp.pipeline.resume.output import Output
from daskinterp.pipeline.stages.ingesting import ingest

COLUMNS, START = ["pm", "rh", "temperature"], pd.Timestamp("2025-01-01")


def write_day(folder: Path, devices: int, day: int) -> None:
    rng, times = np.random.default_rng(day), pd.date_range(START + pd.Timedelta(days=day), periods=720, freq="2min")
    stamps = times.strftime("%Y-%m-%dT%H:%M:%SZ").tolist()
    numbers = np.array([f"{value / 10:.1f}" for value in range(1000)], object)
    for device in range(devices):
        rows = map(",".join, zip(stamps, *numbers[rng.integers(0, 999, (3, 720))], strict=True))
        (own := folder / f"logs/unit{device}").mkdir(parents=True, exist_ok=True)
        (own / f"{times[0]:%Y%m%d}.csv").write_text("\n".join([",".join(["when", *COLUMNS]), *rows]) + "\n")


def job(way: str, folder: Path) -> dict[str, float]:
    started = time.perf_counter()
    if way == "pandas":
        hourly = {}
        for own in (folder / "logs").iterdir():
            log = pd.concat([pd.read_csv(file) for file in sorted(own.iterdir())])
            log.index = pd.to_datetime(log.pop("when"), format="ISO8601")
            hourly[own.name] = log.resample("h").mean()
        np.save(folder / "pandas.npy", hourly["unit0"].to_numpy())
    else:
        data = Data(load_pipeline(folder / "fleet.yaml"))
        (output := Output.checked(data.given)).claim()
        with showing_progress() as progress:
            ingest(data, output, progress, lambda: None)
    return {"seconds": time.perf_counter() - started, "MiB": peak_memory(os.getpid()) / MIB}


def in_fresh_process(way: str, folder: Path) -> dict[str, float]:
    return json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.fleet", "--job", way, folder]))


def main(devices: int = 100, days: int = 365) -> None:
    with scratch(2 * GIB) as folder:
        for day in range(days):
            write_day(folder, devices, day)
        hours = pd.date_range(START, periods=14 * 24, freq="h", tz="UTC", name="when")
        pd.Series(np.random.default_rng(0).uniform(1, 50, len(hours)), hours, name="pm").to_csv(folder / "station.csv")
        keys = {
            "observed": {"path": "logs", "time": "when", "columns": COLUMNS, "device": "(folder)"},
            "reference": {"path": "station.csv", "time": "when", "columns": "pm"},
            "output": "out",
        }
        (folder / "fleet.yaml").write_text(yaml.safe_dump(keys))
        theirs, own = (in_fresh_process(way, folder) for way in ("pandas", "daskinterp"))
        y = xr.open_zarr(folder / "out/.daskinterp/ingested-tables.zarr").y.sel(device="unit0")
        apart = abs(y.transpose("time", "step", "sensor").values.reshape(-1, 3) - np.load(folder / "pandas.npy")).max()
        write_day(folder, devices, days)
        more = in_fresh_process("daskinterp", folder)
    rows = [
        target(f"{devices * days * 720:,} rows: peak MiB", own["MiB"], most=1024),
        target("seconds, beside read_csv and resample", own["seconds"], most=theirs["seconds"]),
        target("largest difference from pandas' hourly means", apart, most=1e-9),
        target(
            f"one more day ({more['seconds']:.1f} s) / the first ingest", more["seconds"] / own["seconds"], most=0.1
        ),
    ]
    print(pd.DataFrame(rows).to_string(index=False))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps(job(sys.argv[2], Path(sys.argv[3]))))
    else:
        main(*map(int, sys.argv[1:]))
