"""What time bounds and auxiliary coordinates say about how y and x belong together."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.readers.arrays.opening import open_signals
from tests.projects import Project
from tests.signals.test_conforming import NAMES, fitted, grid

pytestmark = pytest.mark.filterwarnings("error::daskinterp.DaskinterpWarning")


def bounded(array, freq, share):
    """Its labels are the starts of its periods, and become that share of the way through them."""
    start = array.indexes["time"]
    end = start.shift(1, freq)
    dataset = array.to_dataset(name="v").assign(time_bnds=(("time", "ends"), np.stack([start, end], 1)))
    dataset = dataset.assign_coords(time=("time", start + share * (end - start), {"bounds": "time_bnds"}))
    dataset.time.encoding["units"] = "hours since 2020-01-01"
    return dataset


def from_file(dataset, path):
    dataset.to_netcdf(path)
    return open_signals(path, alpha=["time"])


@pytest.mark.parametrize("form", ["dataset", "file"])
@pytest.mark.parametrize("freq", ["MS", "D"])
@pytest.mark.parametrize("ours, theirs", [(1, 0.5), (1, 0), (0, 1), (0.5, 0)])
@pytest.mark.lengthy
def test_means_are_paired_by_their_bounds(ours, theirs, freq, form, tmp_path):
    y, x = grid(freq)
    pair = bounded(y, freq, ours), bounded(x[2:8], freq, theirs)
    if form == "file":
        pair = [from_file(one, tmp_path / f"{number}.nc") for number, one in enumerate(pair)]
    with pytest.warns(di.DaskinterpWarning, match="by the periods that their bounds give"):
        model = fitted(*pair, method="pooled", terms=None, bandwidth=None, ridge=None)
    found = model.apply(pair[0])
    line = np.polyfit(y[2:8].values.ravel(), x[2:8].values.ravel(), 1)
    np.testing.assert_allclose(found.v if form == "dataset" else found, np.polyval(line, y.values))


def test_a_months_mean_is_no_reference_for_its_first_day(tmp_path):
    y, x = grid("D", 121)
    means = x.resample(time="MS").mean()
    with pytest.raises(di.InputError, match=r"spans 30\.5 day.*one every 1\. Average y"):
        fitted(y, from_file(bounded(means, "MS", 0), tmp_path / "x.nc"))
    with pytest.warns(di.DaskinterpWarning) as caught:
        fitted(y, means)
    assert "If they are monthly means" in str(caught[0].message)
    assert len(fitted(y, bounded(x[::30], "D", 0)).nodes) == 5


def test_dates_that_are_refused_are_shown_beside_those_of_y():
    y, x = grid("D")
    with pytest.raises(di.InputError, match="Its own are 2020-01-01 12:00:00"):
        fitted(y.assign_coords(time=y.time + pd.Timedelta("12h")), x[1:])


@pytest.mark.parametrize("curved", [False, True])
def test_a_grid_that_is_flipped_beside_its_labels_is_refused(curved):
    y, x = (one.swap_dims(lat="j", lon="i") for one in grid())
    if curved:
        y, x = (one.assign_coords(lat=(one.lat + 0.001 * one.lon).assign_attrs(one.lat.attrs)) for one in (y, x))
    names = {"alpha": "time", "samples": ["j", "i"], "method": "pooled"}
    assert len(di.fit(y, x.assign_coords(lon=x.lon - 360, lat=x.lat + 0.01), **names).nodes) == 12
    with pytest.raises(di.InputError, match=r"'lat' differs by about 1\.33 degrees"):
        di.fit(y, x[:, ::-1], **names)


def test_a_level_of_its_own_may_be_squeezed_away():
    y, x = grid()
    deep = y.expand_dims(depth=[0.5], axis=1)
    model = fitted(deep, x[::4])
    for other in (y, deep.squeeze("depth")):
        np.testing.assert_allclose(model.apply(other), model.apply(deep))
    with pytest.raises(di.InputError, match="assign_coords"):
        model.apply(deep.assign_coords(depth=[0.494]))


def test_times_that_count_months_stay_numbers(tmp_path):
    y, x = grid(periods=30)
    project = Project.of(tmp_path, y, x, observed="y.nc", reference="x.nc", export="netcdf", **NAMES)
    for name, part, year in (("y", y, 2020), ("x", x[12:], 2021)):
        months = ("time", np.arange(len(part)) + 0.5, {"units": f"months since {year}-01-01"})
        part.assign_coords(time=months).to_netcdf(tmp_path / f"{name}.nc")
    project.set(filter={"method": "pooled"}).run("report")
    found = xr.load_dataset(project.out / "estimate.nc", decode_times=False)
    assert found.time.units == "months since 2020-01-01" and abs(found.estimate.values - x.values).mean() < 1.2
    assert "no plot" not in (project.out / "report.html").read_text()
