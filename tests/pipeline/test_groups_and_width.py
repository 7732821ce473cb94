import numpy as np
import pytest
import xarray as xr
from distributed import Client

import daskinterp as di
from daskinterp.model import holding
from tests.fitting.test_groups import GRID, as_if_millions  # noqa: F401
from tests.fitting.test_wide import NODES, SIZES, wide
from tests.made_up import cells, fleet, pair
from tests.projects import FILTER, Project, assert_same


@pytest.mark.lengthy
def test_a_fleet_gets_a_table_of_its_errors(tmp_path):
    y, x = fleet()
    y, x = (one.assign_coords(device=["<b>", *one.device.values[1:]]) for one in (y, x))
    project = Project.of(
        tmp_path, y, x, net={"every": 3}, filter={"groups": "device", "method": "local"}, export="netcdf"
    )
    project.run("report")
    measured = ((project.estimate() - x) ** 2).drop_isel(alpha=np.arange(0, 12, 3)).mean(["alpha", "sample"])
    listed = project.metrics()["groups"]["each"]
    np.testing.assert_allclose([one["held_out_mse"] for one in listed], measured)
    page = (project.out / "report.html").read_text()
    assert "error by device" in page and "&lt;b&gt;" in page and "has no plot" not in page
    assert xr.load_dataset(project.out / "estimate.nc").expected_error.dims == ("device",)


@pytest.mark.slow
def test_a_grid_gets_a_map_and_resumes(tmp_path, as_if_millions):  # noqa: F811
    y, x = cells()
    settings = {"groups": ["lat", "lon"], "effort": "fast"}
    project = Project.of(tmp_path, y, x[::2], samples=[], net={"size": 6}, filter=settings, interval=0.9)
    project.run("report")
    page = (project.out / "report.html").read_text()
    assert "A map of each cell" in page and "has no plot" not in page and "shaded band" not in page
    assert project.metrics()["held_out_mse"] < 0.03 and not project.run("report")


@pytest.mark.slow
@pytest.mark.parametrize("where", SIZES)
def test_a_wide_pipeline_equals_the_dense_fit(tmp_path, where):
    y, x = pair(**SIZES[where])
    project = Project.of(tmp_path, y, x, net={"nodes": x.alpha.values[NODES].tolist()}, interval=0.9)
    with wide():
        project.run("report")
        project.append("y", y[-2:].assign_coords(alpha=y.alpha.values[-2:] + 100))
        again = project.run("report")["apply"]
    assert again["computed"] < again["chunks"]
    np.testing.assert_allclose(project.estimate()[:9], di.fit(y, x[NODES], **FILTER).apply(y), atol=1e-7)


@pytest.mark.slow
def test_large_weights_stay_on_worker_processes(tmp_path, as_if_millions, monkeypatch):  # noqa: F811
    cases = {"groups": (*cells(), GRID | {"effort": "fast"})}
    for where, sizes in SIZES.items():
        cases |= {
            f"{where} {name}": (*pair(**sizes), one)
            for name, one in (("local", FILTER), ("paper", {"method": "interpolation"}))
        }
    expected = {name: di.fit(y, x[NODES], **one).apply(y).compute() for name, (y, x, one) in cases.items()}
    monkeypatch.setattr(holding, "SMALL", 0)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"), wide():
        for name, (y, x, settings) in cases.items():
            model = di.fit(y.chunk(alpha=2), x[NODES].chunk(alpha=1), **settings)
            assert (model._parts.table if name == "groups" else model._parts.weights).chunks
            model.save(tmp_path / f"{name}.zarr")
            model.write(y, tmp_path / "estimate.zarr", overwrite=True)
            for found in (model.apply(y), xr.open_zarr(tmp_path / "estimate.zarr").estimate):
                np.testing.assert_allclose(found, expected[name], atol=1e-6)
    with pytest.raises(di.InputError, match="held by the cluster"):
        model.apply(y)
    assert_same(di.load(tmp_path / f"{name}.zarr").apply(y).variable.astype("f4"), expected[name].variable.astype("f4"))
