import numpy as np
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.engine.reading.unchunking import read_in_tasks
from daskinterp.storage.estimate_store import ChunkWriter
from tests.made_up import pair
from tests.projects import FILTER, Project, write


@pytest.fixture(scope="module")
def fitted():
    y, x = pair(signals=12)
    return di.fit(y, x[::3], **FILTER), y


@pytest.mark.parametrize("kind", ["memory", "dask", "store", "changed store"])
def test_it_stores_what_apply_gives(fitted, kind, tmp_path):
    model, y = fitted
    write(y.rename("y").chunk(alpha=5), tmp_path / "y.zarr")
    stored = xr.open_zarr(tmp_path / "y.zarr", consolidated=False).y
    given = {"memory": y, "dask": y.chunk(sample=7), "store": stored, "changed store": (2 * stored)[::-1]}[kind]
    assert (read_in_tasks(given) is not given) == (kind == "store")
    model.write(given, tmp_path / "estimate.zarr", chunks={"alpha": 4})
    found = xr.open_zarr(tmp_path / "estimate.zarr").estimate
    xr.testing.assert_allclose(found, model.apply(given))
    assert found.encoding["chunks"][0] == 4


def test_a_failure_leaves_no_store_and_the_old_one_as_it_was(fitted, tmp_path, monkeypatch):
    model, y = fitted
    model.write(y, tmp_path / "old.zarr")
    monkeypatch.setattr(ChunkWriter, "__call__", lambda *_: 1 / 0)
    for name in ("old.zarr", "new.zarr"):
        with pytest.raises(ZeroDivisionError):
            model.write(2 * y, tmp_path / name, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["old.zarr"]
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "old.zarr").estimate, model.apply(y))


def test_chunks_that_this_process_cannot_see_are_an_error(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(ChunkWriter, "__call__", lambda *_: None)
    with pytest.raises(di.StorageError, match="same storage"):
        fitted[0].write(fitted[1], tmp_path / "estimate.zarr")


@pytest.mark.slow
def test_it_replaces_only_an_estimate_of_its_own_and_only_when_asked(fitted, tmp_path):
    model, y = fitted
    project = Project.of(tmp_path / "job")
    project.run()
    model.write(y, tmp_path / "estimate.zarr")
    with pytest.raises(di.InputError, match="overwrite=True"):
        model.write(y, tmp_path / "estimate.zarr")
    for path, message in (
        (project.folder / "y.zarr", "not a daskinterp estimate"),
        (project.out / "estimate.zarr", "pipeline"),
    ):
        with pytest.raises(di.InputError, match=message):
            model.write(y, path, overwrite=True)
    model.write(y, tmp_path / "estimate.zarr", overwrite=True, level=0.8)
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "estimate.zarr"), model.interval(y, 0.8))
