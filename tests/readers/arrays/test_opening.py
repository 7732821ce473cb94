import os
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

from daskinterp.errors import InputError, StorageError
from daskinterp.readers.arrays.opening import open_signals

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
VALUES = np.arange(6 * 3 * 4, dtype="float32").reshape(6, 3, 4)
DIMS = ("time", "row", "column")


def field(values=VALUES, **attrs):
    coords = {"time": np.arange(len(values)) * 10, "row": np.array(["a", "b", "c"], object)}
    return xr.Dataset({"y": (DIMS, values, attrs)}, coords)


def write(dataset, folder, kind, **encoding):
    path = folder / f"data.{kind}"
    if kind.startswith("zarr"):
        dataset.to_zarr(path, zarr_format=int(kind[-1]), encoding={"y": encoding})
    else:
        dataset.to_netcdf(path, format=kind, encoding={"y": encoding})
    return path


every_format = pytest.mark.parametrize("kind", ["zarr2", "zarr3", "NETCDF3_CLASSIC", "NETCDF4"])


@every_format
def test_a_pickled_array_reads_slices_and_positions_from_many_threads(tmp_path, kind):
    array = pickle.loads(pickle.dumps(open_signals(write(field(), tmp_path, kind))))
    assert array.chunks is None and list(array.encoding) == ["preferred_chunks"]
    key = (np.array([0, 2, 5]), slice(1, 3), np.array([0, 3]))
    with ThreadPoolExecutor(4) as pool:
        for block in pool.map(lambda _: array.variable[key].values, range(8)):
            np.testing.assert_array_equal(block, VALUES[[0, 2, 5], 1:3][..., [0, 3]])
    xr.testing.assert_identical(array, field().y)


@every_format
def test_packing_is_decoded_and_forgotten(tmp_path, kind):
    masked = np.where(VALUES == 5, np.nan, VALUES / 2)
    dataset = field(masked, units="K", valid_range=[0, 500])
    array = open_signals(write(dataset, tmp_path, kind, dtype="int16", scale_factor=0.5, _FillValue=-1))
    np.testing.assert_array_equal(array, masked)
    assert array.attrs == {"units": "K"}


@every_format
def test_a_float_fill_value_is_missing(tmp_path, kind):
    masked = np.where(VALUES == 5, np.nan, VALUES)
    np.testing.assert_array_equal(open_signals(write(field(masked), tmp_path, kind, _FillValue=1e20)), masked)


@every_format
def test_a_vanished_input_is_an_error_not_fill_values(tmp_path, kind):
    path = write(field(), tmp_path, kind)
    array = open_signals(path)
    assert array.values.shape == VALUES.shape
    path.rename(tmp_path / "elsewhere")
    with pytest.raises(StorageError, match=path.name):
        array.variable[:2].load()


@pytest.mark.parametrize("attributes", [{}, {"_ARRAY_DIMENSIONS": DIMS}])
def test_zarrs_default_fill_of_zero_is_data(tmp_path, attributes):
    group = zarr.open_group(tmp_path / "a.zarr", zarr_format=2)
    group.create_array("y", data=VALUES.astype("uint8"), fill_value=0, attributes=attributes)
    array = open_signals(tmp_path / "a.zarr")
    assert array.dtype == "uint8"
    np.testing.assert_array_equal(array, VALUES)


def test_a_plain_sharded_array_takes_names_and_reports_its_inner_chunk(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(1, 3, 2), shards=(3, 3, 4))
    assert open_signals(tmp_path / "a.zarr").dims == ("dim_0", "dim_1", "dim_2")
    array = open_signals(tmp_path / "a.zarr", dims=DIMS, alpha=["time"])
    assert array.encoding == {"preferred_chunks": {"time": 1, "row": 3, "column": 2}}
    np.testing.assert_array_equal(array, VALUES)
    with pytest.raises(InputError, match="Give 3 different names"):
        open_signals(tmp_path / "a.zarr", dims=["time"])


def test_plain_hdf5_in_a_group(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan/counts"] = VALUES
    array = open_signals(tmp_path / "a.h5", "scan/counts", dims=DIMS)
    assert array.encoding == {"preferred_chunks": {"time": 1, "row": 1, "column": 4}}
    np.testing.assert_array_equal(array, VALUES)
    with pytest.raises(InputError, match="no group 'scam'"):
        open_signals(tmp_path / "a.h5", "scam/counts")


def test_unwritten_netcdf_values_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 2)
        file.createVariable("y", "f4", ["time"])[0] = 1
    np.testing.assert_array_equal(open_signals(tmp_path / "a.nc"), [1, np.nan])


def test_a_plain_float32_read_makes_no_extra_copy(tmp_path):
    values = np.ones((64, 128, 128), "float32")
    xr.Dataset({"y": (DIMS, values)}).to_zarr(tmp_path / "a.zarr", encoding={"y": {"chunks": (1, 128, 128)}})

    def peak(read):
        tracemalloc.start()
        read()
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    ours, theirs = open_signals(tmp_path / "a.zarr"), zarr.open_array(tmp_path / "a.zarr" / "y")
    assert peak(lambda: ours.variable[:].values) < peak(lambda: theirs[:]) + values.nbytes / 2


def test_a_list_of_variables_becomes_a_dimension_after_alpha(tmp_path):
    dataset = field(units="K")
    dataset["z"] = (-dataset.y).astype("int32").transpose().assign_attrs(units="m")
    array = open_signals(write(dataset, tmp_path, "NETCDF4"), ["y", "z"], alpha=["time"])
    assert array.dims == ("time", "variable", "row", "column")
    assert list(array["units"].values) == ["K", "m"] and not array.attrs
    np.testing.assert_array_equal(array[1:, :, 0, [0, 2]], np.stack([VALUES, -VALUES], 1)[1:, :, 0][..., [0, 2]])


@pytest.mark.parametrize("parts", [{1: [0], 2: [1, 2, 3], 10: [4, 5]}, {3 * i: i for i in range(6)}])
def test_a_pattern_joins_files_in_natural_order(tmp_path, parts):
    for number, times in parts.items():
        field().isel(time=times).to_netcdf(tmp_path / f"part{number}.nc")
    array = pickle.loads(pickle.dumps(open_signals(tmp_path / "part*.nc", alpha=["time"])))
    for key in (slice(None), slice(1, None, 2), slice(None, None, -1), [0, 1, 3, 5], [4, 0], -1, slice(0, 0)):
        xr.testing.assert_identical(array[key], field().y[key])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (field().isel(time=[3], row=[2, 1, 0]), "differ along 'row'"),
        (field().isel(time=[1, 2]), "repeat time = 10"),
        (field(units="K").isel(time=[3]), "one unit"),
    ],
)
def test_files_that_do_not_fit_together_are_refused(tmp_path, second, message):
    field().isel(time=[0, 1]).to_netcdf(tmp_path / "1.nc")
    second.to_netcdf(tmp_path / "2.nc")
    with pytest.raises(InputError, match=message):
        open_signals(tmp_path / "*.nc", alpha=["time"])


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_pattern_at_a_url(tmp_path, kind):
    pytest.importorskip("h5netcdf")
    for part in (0, 1):
        path = write(field().isel(time=slice(3 * part, 3 * part + 3)), tmp_path, kind)
        fsspec.filesystem("memory").pipe(f"/{tmp_path.name}/{part}.nc", path.read_bytes())
    xr.testing.assert_identical(open_signals(f"memory://{tmp_path.name}/*.nc", alpha=["time"]), field().y)


def test_a_corrupt_chunk_is_named_and_is_not_read_on_opening(tmp_path):
    path = write(field(), tmp_path, "zarr3", chunks=(2, 3, 4))
    (path / "y/c/1/0/0").write_bytes(b"rubbish")
    array = open_signals(path)
    np.testing.assert_array_equal(array[:2], VALUES[:2])
    with pytest.raises(StorageError, match=r"chunk c/1/0/0 of .*data\.zarr3/y"):
        array.load()


def test_a_truncated_netcdf3_file_does_not_read_as_zeros(tmp_path):
    path = write(field(np.ones((200, 3, 4))), tmp_path, "NETCDF3_CLASSIC")
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(StorageError, match="cut short"):
        open_signals(path)


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"daskinterp_format": "estimate", "complete": False}, "unfinished"),
        ({"daskinterp_format": "signals", "daskinterp_format_version": 2, "complete": True}, "Upgrade"),
    ],
)
def test_our_own_stores_must_be_whole_and_known(tmp_path, attrs, message):
    path = write(field().assign_attrs(attrs), tmp_path, "zarr3")
    for opened in (path, path / "y"):
        with pytest.raises(InputError, match=message):
            open_signals(opened)


def test_an_array_inside_a_store_keeps_its_labels(tmp_path):
    xr.testing.assert_identical(open_signals(write(field(), tmp_path, "zarr3") / "y"), field().y)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("data.NETCDF4", {}, "several variables: y, speed"),
        ("data.NETCDF4", {"variable": "sped"}, "Did you mean 'speed'"),
        ("data.NETCDF4", {"variable": ["y", "speed"]}, "same dimensions"),
        ("data.NETCDF4", {"variable": "y", "alpha": ["tim"]}, "Did you mean 'time'"),
        ("data.NETCDF4", {"variable": "row"}, "not numbers"),
        ("log.csv", {}, "give its `time` and `columns`"),
        ("absent.zarr", {}, "does not exist"),
        ("*.h5", {}, "No file matches"),
        (".", {}, "as a pattern"),
    ],
)
def test_mistakes_name_their_remedy(tmp_path, name, options, message):
    write(field().assign(speed=("time", np.ones(6))), tmp_path, "NETCDF4")
    (tmp_path / "log.csv").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match=message):
        open_signals(tmp_path / name, **options)


def test_real_netcdf_files():
    folder = Path(pytest.importorskip("iris_sample_data").path)
    ocean = open_signals(folder / "ostia_monthly.nc", alpha=["time"])
    assert ocean[0].isnull().any() and ocean[0].max() < 320
    assert open_signals(folder / "A1B_north_america.nc").time.dt.calendar == "360_day"
    monthly = open_signals(folder / "NEMO" / "*.nc", alpha=["time_centered"])
    assert list(monthly.time_centered.dt.month) == [1, 2, 3] and "nav_lat" in monthly.coords
    with pytest.raises(InputError, match="Use 'time_centered' as alpha"):
        open_signals(folder / "NEMO" / "*.nc", alpha=["time_counter"])
