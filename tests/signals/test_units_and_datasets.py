import dask
import numpy as np
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.errors import caught_warnings
from daskinterp.readers.arrays.opening import open_signals
from tests.projects import Project
from tests.signals.test_conforming import NAMES, fitted, grid

pytestmark = pytest.mark.filterwarnings("error::daskinterp.DaskinterpWarning")


def marked(array, units, scale=1, offset=0):
    return array.copy(data=array.data * scale + offset).assign_attrs(units=units)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "units, scale, offset",
    [
        ("degC", 1, -273.15),
        ("degrees-Celsius", 1, -273.15),
        ("deg C", 1, -273.15),
        ("°F", 1.8, -459.67),
        ("kelvin", 1, 0),
        ("", 1, 0),
    ],
)
def test_other_units_are_converted(units, scale, offset, lazy):
    y, x = grid()
    model, other = fitted(y, x[::4]), marked(y.chunk(time=5) if lazy else y, units, scale, offset)
    xr.testing.assert_allclose(model.apply(other), model.apply(y), rtol=1e-12)
    errors = [di.evaluate(model.apply(y), one, **NAMES) for one in (x, marked(x, units, scale, offset))]
    assert errors[1].held_out_error == pytest.approx(scale**2 * float(errors[0].held_out_error))
    xr.testing.assert_allclose(
        di.analyse(model, other, marked(x, units, scale, offset)).error, di.analyse(model, y, x).error
    )


def test_units_that_do_not_convert_or_cannot_be_read():
    y, x = grid()
    model = fitted(y, x[::4])
    with pytest.raises(di.InputError, match=r"'m s-1'.*'K'.*cannot be converted"):
        model.apply(marked(y, "m s-1"))
    with pytest.warns(di.DaskinterpWarning, match="no unit 'wibbles', so nothing is converted"):
        np.testing.assert_array_equal(model.apply(marked(y, "wibbles")), model.apply(y))


def test_the_units_of_alpha():
    y, x = (one.assign_coords(time=("time", 100.0 * np.arange(12), {"units": "m"})) for one in grid())
    far = {"time": ("time", np.arange(12) / 10, {"units": "km"})}
    model = fitted(y, x.assign_coords(far)[::4])
    assert model.nodes.tolist() == [0, 400, 800]
    with pytest.raises(di.InputError, match="'time' of y is in 'km'"):
        model.apply(y.assign_coords(far))
    for labels in ([100.0, 200], [0.15, 100]):
        with pytest.raises(di.InputError, match="no signal at these alphas"), caught_warnings():
            fitted(y, x[:2].assign_coords(time=("time", labels, {"units": "km"})))


def test_files_in_several_units_are_joined_in_that_of_the_first(tmp_path):
    y, _ = grid()
    for number, part in enumerate([y[:4], marked(y[4:8], "Kelvin"), marked(y[8:], "degC", 1, -273.15)]):
        part.rename("y").to_netcdf(tmp_path / f"{number}.nc")
    found = open_signals(tmp_path / "*.nc", alpha=["time"])
    np.testing.assert_allclose(found, y)
    assert found.units == "K"


def test_a_pipeline_converts_for_a_saved_model(tmp_path):
    y, x = grid()
    fitted(y, x[::4]).save(tmp_path / "model")
    project = Project.of(tmp_path, marked(y, "degC", 1, -273.15), reference=None, net=None, filter=None, model="model")
    project.run()
    np.testing.assert_allclose(project.estimate(), fitted(y, x[::4]).apply(y))


def datasets():
    y, x = grid()
    wet = (y[::-1].assign_coords(time=y.time) / 4).assign_attrs(units="%")
    extras = {"crs": ((), 0), "time_bnds": (("time", "ends"), np.zeros((12, 2))), "height": y[0].drop_vars("time") ** 2}
    attrs = {"units": "m", "long_name": "Rain", "cell_methods": "time: sum", "weights": np.arange(2.0)}
    rain = (3 * wet + x).drop_attrs(deep=False).assign_attrs(attrs)
    return xr.Dataset({"t": y, "rh": wet} | extras), xr.Dataset({"tas": x, "rain": rain, "crs": extras["crs"]})


@pytest.mark.parametrize("form", ["memory", "dask", pytest.param("file", marks=pytest.mark.slow)])
def test_datasets_give_a_dataset(form, tmp_path):
    y, x = datasets()
    arrays = y[["t", "rh", "height"]].to_dataarray(), x[["tas", "rain"]].to_dataarray()
    expected = fitted(arrays[0], arrays[1][:, ::4]).apply(arrays[0])
    y.to_netcdf(tmp_path / "y.nc")
    given = {"memory": y, "dask": y.chunk(time=2), "file": xr.open_dataset(tmp_path / "y.nc")}[form]
    fitted(given, x.isel(time=slice(None, None, 4))).save(tmp_path / "model")
    model = di.load(tmp_path / "model")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        found = model.apply(given[["height", "rh", "t"]].assign(other=y.t.expand_dims(level=2)))
    assert form != "file" or not given.t.variable._in_memory
    assert list(found) == ["tas", "rain"] and found.tas.attrs == {"units": "K"} and found.tas.dims == x.tas.dims
    assert found.rain.attrs == x.rain.attrs | {"weights": [0, 1]} and found.rain_expected_error.units == "m"
    for name in found:
        np.testing.assert_allclose(found[name], expected.sel(variable=name))
    xr.testing.assert_allclose(
        model.apply(given.assign(rh=marked(y.rh, "1", 0.01), t=marked(y.t, "degC", 1, -273.15))), found
    )
    assert di.evaluate(found, x, **NAMES).score == pytest.approx(float(di.evaluate(expected, arrays[1], **NAMES).score))
    model.write(given, tmp_path / "out", level=0.9)
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "out").lower, model.interval(given).lower)


def test_a_dataset_beside_an_array():
    y, x = datasets()
    assert isinstance(fitted(y, x.tas[::4]).apply(y), xr.DataArray)
    model = fitted(y.t, x.isel(time=[0, 8]))
    xr.testing.assert_identical(model.apply(y[["t"]]), model.apply(y.t))
    one = x[["tas"]]
    assert di.evaluate(y.t, one, **NAMES).score == di.evaluate(y[["t"]], x.tas, **NAMES).score > 0
    assert len(di.select_net(y, x, size=2, space="signal", **NAMES).nodes) == 2
    with pytest.raises(di.InputError, match="fitted on one array"):
        model.apply(y)
    with pytest.raises(di.InputError, match=r"lacks these labels.*rh"):
        fitted(y, x).apply(y.drop_vars("rh"))
