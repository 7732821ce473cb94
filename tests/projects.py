"""A folder with inputs and a pipeline file, and the ways to look at what a run did to it."""

import json
import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
import yaml
import zarr

import daskinterp as di
from daskinterp.pipeline import running
from daskinterp.pipeline.config import load_pipeline
from daskinterp.pipeline.data import Data
from daskinterp.storage.groups import root_attributes
from daskinterp.storage.locations import Location
from tests.made_up import pair

SHIFTS = [{"shift": {"alpha": 0}}, {"shift": {"alpha": 1}}]
FILTER = {"method": "local", "terms": SHIFTS, "bandwidth": 1, "ridge": 0.01}
LOCAL = {"kind": "local", "workers": 2, "threads": 1, "memory": "1GiB"}
LATE_CHUNK = 20
SETTINGS = {
    "observed": "y.zarr",
    "reference": "x.zarr",
    "net": {"size": 3},
    "filter": FILTER,
    "cluster": {"kind": "threads", "threads": 2, "memory": "2GiB"},
    "output": "out",
}


@dataclass
class Project:
    folder: Path

    @classmethod
    def of(cls, folder, y=None, x=None, **settings):
        """By default 12 signals, in chunks of two, with a reference at the even ones."""
        if y is None:
            y, x = pair(signals=12)
            x = x[::2]
        folder.mkdir(parents=True, exist_ok=True)
        project = cls(folder)
        project.store("y", y)
        if x is not None:
            project.store("x", x)
        project.file.write_text(yaml.safe_dump(SETTINGS))
        return project.set(**settings)

    @property
    def file(self):
        return self.folder / "night.yaml"

    @property
    def out(self):
        return self.folder / "out"

    def set(self, **settings):
        """None removes a key."""
        merged = yaml.safe_load(self.file.read_text()) | settings
        self.file.write_text(yaml.safe_dump({key: part for key, part in merged.items() if part is not None}))
        return self

    def copy(self, folder, output=True):
        """Files keep their times, so what was up to date stays so."""
        ignored = shutil.ignore_patterns(*([] if output else ["out"]))
        return Project(shutil.copytree(self.folder, folder, ignore=ignored, dirs_exist_ok=True))

    def store(self, name, array):
        chunks = array.encoding.get("chunks", (2, *array.shape[1:]))
        write(array.rename(name), self.folder / f"{name}.zarr", encoding={name: {"chunks": chunks}})

    def append(self, name, array):
        write(array.rename(name), self.folder / f"{name}.zarr", append_dim=array.dims[0])

    def scale(self, name, signal):
        stored = zarr.open_array(self.folder / f"{name}.zarr" / name, mode="r+")
        stored[signal] = 2 * stored[signal]

    def input(self, name):
        return xr.load_dataset(self.folder / f"{name}.zarr", engine="zarr", consolidated=False)[name]

    def run(self, until="apply", **options):
        """What each stage that ran recorded."""
        return di.run(self.file, until=until, **options)["ran"]

    def status(self):
        return running.status(Data(load_pipeline(self.file)))

    def states(self):
        return {name: stage["state"] for name, stage in self.status()["stages"].items()}

    def estimate(self):
        return xr.load_dataset(self.out / "estimate.zarr", engine="zarr").estimate

    def metrics(self):
        return json.loads((self.out / "metrics.json").read_text())

    def undisturbed(self):
        """The estimate of one run from nothing, on the inputs and settings as they are now."""
        fresh = self.copy(self.folder.with_name(f"{self.folder.name}-fresh"), output=False)
        try:
            fresh.set(cluster=SETTINGS["cluster"]).run()
            return fresh.estimate()
        finally:
            shutil.rmtree(fresh.folder)

    def unfinished(self):
        (store,) = (self.out / ".daskinterp").glob("partial-*.zarr")
        return store


def write(array, store, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        array.to_dataset().to_zarr(store, consolidated=False, **options)


def assert_same(estimate, expected):
    assert np.isfinite(expected).any()
    tolerance = 1000 * np.finfo(expected.dtype).eps
    xr.testing.assert_allclose(estimate, expected, rtol=tolerance, atol=tolerance)


def stamps(folder, pattern="[!.]*"):
    """For each file, what changes when it is written again, and survives a rename or a hard link."""
    files = (path for top in folder.glob(pattern) for path in [top, *top.rglob("*")] if path.is_file())
    return {str(path.relative_to(folder)): (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


def chunk_stamps(store):
    return stamps(store / "estimate/c")


def rewritten(before, after):
    """The places along the first dimension of the chunks that are new."""
    return sorted({int(name.partition("/")[0]) for name in after if before.get(name) != after[name]})


def assert_consistent(project):
    """Whatever results there are belong together."""
    model, estimate = (root_attributes(Location(project.out / name)) for name in ("model.zarr", "estimate.zarr"))
    assert not estimate or estimate["complete"]
    assert not (model and estimate) or estimate["model"] == model["digest"]
    if (project.out / "metrics.json").exists():
        errors = xr.load_dataset(project.out / "errors.zarr", engine="zarr").sel(estimator="daskinterp")
        score = di.evaluate(project.estimate(), project.input("x"), nodes=errors.alpha[errors.is_node].values)
        assert np.allclose([project.metrics()["score"], errors.score], score.score, rtol=1e-5)


def several_tasks(folder, **settings):
    """Data enough for several tasks, on two worker processes. Only the application reads LATE_CHUNK."""
    y, x = (array.astype("float32") for array in pair(signals=64, n=8, m=4, samples=16384))
    return Project.of(folder, y, x[4:24:4], **{"cluster": LOCAL} | settings)
