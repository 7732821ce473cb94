"""netCDF's conventions for missing values and groups, and files that are cut short."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.readers.arrays.signatures import signal_signatures

ATTRIBUTES = [
    {},
    {"missing_value": 7},
    {"missing_value": [7, 8], "_FillValue": 9},
    {"scale_factor": 0.5, "add_offset": 3.0},
    {"scale_factor": 0.5, "missing_value": 7, "valid_range": [2, 9]},
    {"valid_min": 3},
    {"valid_max": 8, "_FillValue": False},
    {"_FillValue": False},
]


@pytest.mark.parametrize("attrs", ATTRIBUTES, ids=str)
@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "i4", "u2", "i1", "u1"])
def test_values_are_masked_as_netcdf4_masks_them(tmp_path, dtype, attrs):
    with netCDF4.Dataset(tmp_path / "y.nc", "w") as file:
        for dim in "ab":
            file.createDimension(dim, 4)
        variable = file.createVariable("y", dtype, ("a", "b"), fill_value=attrs.get("_FillValue"))
        # Its releases disagree on whether bytes have a default fill.
        unwritten = netCDF4.default_fillvals[dtype] if dtype[1] != "1" else 0
        variable[:] = np.append(np.arange(12), [unwritten] * 4).reshape(4, 4)
        for key in set(attrs) - {"_FillValue"}:
            variable.setncattr(key, np.array(attrs[key], float if key in ("scale_factor", "add_offset") else dtype))
    with netCDF4.Dataset(tmp_path / "y.nc") as file:
        expected = file["y"][:].astype(float).filled(np.nan)
    found = open_signals(tmp_path / "y.nc")
    np.testing.assert_allclose(found[1:, [0, 3]], expected[1:, [0, 3]])
    np.testing.assert_allclose(found, expected)


def test_white_is_a_value_in_a_picture_of_bytes(tmp_path):
    xr.Dataset({"y": ("a", np.uint8([0, 255]))}).to_netcdf(tmp_path / "y.nc")
    assert open_signals(tmp_path / "y.nc").values.tolist() == [0, 255]


@pytest.mark.parametrize("name", ["y.nc", "y.zarr"])
def test_limits_in_the_datas_own_units_on_packed_integers(tmp_path, name):
    y = xr.Dataset({"y": ("a", [100.0, 200, 300, 400], {"valid_range": [150.0, 350.0]})})
    encoding = {"y": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 250.0, "_FillValue": -32768}}
    (y.to_netcdf if name == "y.nc" else y.to_zarr)(tmp_path / name, encoding=encoding)
    np.testing.assert_allclose(open_signals(tmp_path / name), [np.nan, 200, 300, np.nan])


@pytest.mark.parametrize("path, variable", [("t.nc", "site/a/y"), ("t.zarr", "site/a/y"), ("t.zarr/site/a/y", None)])
def test_coordinates_are_inherited_from_parent_groups(tmp_path, path, variable):
    values = xr.Dataset({"y": (("time", "cell"), np.ones((3, 2)))})
    groups = {"/": xr.Dataset(coords={"time": [5, 3, 1]}), "site": xr.Dataset(coords={"cell": ["n", "m"]})}
    tree = xr.DataTree.from_dict(groups | {"site/a": values, "site/b": values})
    (tree.to_netcdf if path == "t.nc" else tree.to_zarr)(tmp_path / path.partition("/")[0])
    xr.testing.assert_equal(open_signals(tmp_path / path, variable, alpha=["time"]), tree["site/a/y"])
    if path == "t.nc":
        a, b = (signal_signatures(tmp_path / path, f"site/{name}/y", alpha=["time"]) for name in "ab")
        assert (a != b).all()


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("records, names", [(3, "y"), (None, "y"), (None, "xy")])
def test_a_classic_file_that_lacks_one_byte_is_refused(tmp_path, form, records, names):
    path = tmp_path / "y.nc"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "a long header " * 9
        file.createDimension("a", records)
        file.createDimension("b", 3)
        for name in names:
            file.createVariable(name, "i2", ("a", "b")).setncattr("numbers", [1.5, 2.5])
        for name in names:
            file[name][:3] = np.full((3, 3), 257)
    whole = path.read_bytes()
    end = whole.rindex(b"\1\1") + 2
    path.write_bytes(whole[:end])
    assert (open_signals(path, "y") == 257).all()
    path.write_bytes(whole[: end - 1])
    with pytest.raises(di.StorageError, match="cut short"):
        open_signals(path, "y")
