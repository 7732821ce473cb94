import os

import numpy as np
import pytest
import xarray as xr
import zarr

from daskinterp.readers.arrays.signatures import signal_signatures

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def signals(times):
    return xr.Dataset({"y": (("pixel", "time"), np.ones((4, len(times))))}, {"time": list(times)})


def changed(before, after):
    return np.flatnonzero(before != after[: len(before)]).tolist()


def age(folder):
    """File times tick too slowly to tell two writes of one test apart."""
    for file in folder.rglob("*"):
        os.utime(file, (0, 0))


@pytest.mark.parametrize(
    ("version", "layout"),
    [(2, {"chunks": (2, 2)}), (3, {"chunks": (2, 2)}), (3, {"chunks": (1, 1), "shards": (2, 2)})],
)
def test_an_append_changes_nothing_and_an_edit_changes_its_chunk(tmp_path, version, layout):
    path = tmp_path / "a.zarr"
    signals(range(6)).to_zarr(path, zarr_format=version, encoding={"y": layout})
    age(path)
    before = signal_signatures(path, alpha=["time"])
    assert before.dtype == np.uint64 and len(set(before)) == 6
    signals([6, 7]).to_zarr(path, append_dim="time")
    after = signal_signatures(path, alpha=["time"])
    assert len(after) == 8 and changed(before, after) == []
    zarr.open_array(path / "y")[3, 2] = 5
    assert changed(before, signal_signatures(path, alpha=["time"])) == [2, 3]


def test_only_metadata_that_decodes_values_counts(tmp_path):
    signals(range(2)).to_zarr(tmp_path / "a.zarr")
    before = signal_signatures(tmp_path / "a.zarr", alpha=["time"])
    attrs = zarr.open_array(tmp_path / "a.zarr" / "y").attrs
    attrs["comment"] = "checked"
    assert changed(before, signal_signatures(tmp_path / "a.zarr", alpha=["time"])) == []
    attrs["scale_factor"] = 2
    assert changed(before, signal_signatures(tmp_path / "a.zarr", alpha=["time"])) == [0, 1]


def test_the_order_follows_alpha_and_a_deleted_chunk_counts(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=np.ones((2, 3, 4)), chunks=(1, 1, 4))
    options = {"dims": ["a", "b", "pixel"], "alpha": ["b", "a"]}
    before = signal_signatures(tmp_path / "a.zarr", **options)
    (tmp_path / "a.zarr/c/1/1/0").unlink()
    assert changed(before, signal_signatures(tmp_path / "a.zarr", **options)) == [3]


def test_any_listed_variable_counts_in_a_store_at_a_url(tmp_path):
    url = f"memory://{tmp_path.name}/a.zarr"
    dataset = signals(range(4)).assign(z=lambda d: d.y).assign_coords(depth=("time", [5, 6, 7, 8]))
    dataset.to_zarr(url, encoding={"z": {"chunks": (4, 1)}})
    before = signal_signatures(url, ["y", "z"], alpha=["depth"])
    zarr.open_array(f"{url}/z")[0, 1] = 5
    assert changed(before, signal_signatures(url, ["y", "z"], alpha=["depth"])) == [1]


def test_a_pattern_tracks_each_file(tmp_path):
    signals([0, 1]).to_netcdf(tmp_path / "1.nc")
    signals([2]).to_netcdf(tmp_path / "2.nc")
    age(tmp_path)
    before = signal_signatures(tmp_path / "*.nc", alpha=["time"])
    signals([3]).to_netcdf(tmp_path / "10.nc")
    (signals([2]) * 2).to_netcdf(tmp_path / "2.nc")
    after = signal_signatures(tmp_path / "*.nc", alpha=["time"])
    assert len(after) == 4 and changed(before, after) == [2]
