"""A pipeline stores what the library computes."""

import copy

import dask
import numpy as np
import pytest
import xarray as xr
import yaml
from distributed import Client, default_client, get_task_stream

import daskinterp as di
from daskinterp.engine.application import blocking, tasks
from daskinterp.engine.reading import block, sources
from daskinterp.storage.estimate_store import ChunkWriter
from tests.cluster.test_clusters import in_process_cluster
from tests.made_up import pair
from tests.projects import FILTER, SHIFTS, Project, assert_same, stamps


def magnitude(y):
    return abs(y)


def on_a_grid():
    def spread(array):
        values = array.values.reshape(4, 3, *array.shape[1:])
        return xr.DataArray(values, {"u": np.arange(4), "v": [0.0, 1.0, 3.0]}, ("u", "v", *array.dims[1:]))

    y, x = map(spread, pair(signals=12))
    terms = [{"shift": {"u": 0}}, {"shift": {"v": 1}}]
    return y, x[::3], {"alpha": ["u", "v"], "net": {"size": 4}, "filter": FILTER | {"terms": terms}}


def scattered():
    u, v = np.random.default_rng(1).uniform(size=(2, 10))
    y, x = (
        array.drop_vars("alpha").rename(alpha="site").assign_coords(u=("site", u), v=("site", v))
        for array in pair(signals=10)
    )
    return y, x[:6], {"alpha": ["u", "v"], "net": {"size": 4}, "filter": {"method": "local"}}


def dated_with_names_and_gaps():
    days = np.arange("2024-01-01", "2024-01-11", dtype="datetime64[D]").astype("datetime64[ns]")
    y, x = (array.assign_coords(alpha=days).astype("float32") for array in pair(signals=10))
    x[0, 0, :5] = y[3, 1, 7] = np.nan
    settings = {"net": {"nodes": ["2024-01-01", "2024-01-07"]}, "estimate": {"chunks": {"sample": 16}}}
    return y.transpose("sample", "sensor", "alpha"), x[::2].assign_coords(source=["a", "b"]), settings


def the_papers_solver_on_complex_signals():
    y, x = pair(signals=8, dtype=complex)
    return y, x, {"net": {"every": 4}, "filter": {"method": "interpolation", "terms": SHIFTS}}


def carried():
    y, x = pair(signals=8)
    return y, x[::2], {"filter": FILTER | {"terms": [SHIFTS[0], {"carried": "x"}]}}


@pytest.mark.parametrize(
    "case", [on_a_grid, scattered, dated_with_names_and_gaps, the_papers_solver_on_complex_signals, carried]
)
@pytest.mark.lengthy
def test_the_stored_estimate_is_that_of_the_stored_model(tmp_path, case):
    y, x, settings = case()
    project = Project.of(tmp_path, y, x, **settings)
    project.run("evaluate")
    model = di.load(project.out / "model.zarr")
    expected = model.apply(y).compute()
    assert_same(project.estimate(), expected)
    measured = di.evaluate(expected, x, alpha=settings.get("alpha", "alpha"), nodes=model.nodes)
    assert project.metrics()["score"] == pytest.approx(float(measured.score), rel=1e-4)
    assert project.run("evaluate") == {}


def test_a_precomputed_term_comes_from_the_inputs(tmp_path):
    terms = [SHIFTS[0], {"precomputed": "other"}]
    project = Project.of(tmp_path, inputs={"other": "other.zarr"}, filter=FILTER | {"terms": terms})
    project.set(net={"every": 8})
    project.store("other", project.input("y") ** 2)
    project.run()
    project.scale("other", 5)
    ran = project.run()
    assert (list(ran), ran["apply"]["computed"]) == (["apply"], 1)
    model = di.load(project.out / "model.zarr")
    assert_same(project.estimate(), model.apply(project.input("y"), inputs={"other": project.input("other")}))


def test_a_function_term_is_imported_only_if_allowed(tmp_path):
    terms = [SHIFTS[0], {"function": f"{__name__}:magnitude"}]
    project = Project.of(tmp_path, filter=FILTER | {"terms": terms})
    with pytest.raises(di.InputError, match="--allow-import"):
        project.run()
    assert not project.out.exists()
    project.run("evaluate", allow_import=True)
    model = di.load(project.out / "model.zarr", allow_import=True)
    assert_same(project.estimate(), model.apply(project.input("y")))


def test_no_two_tasks_write_to_one_chunk(tmp_path, monkeypatch):
    project = Project.of(tmp_path, estimate={"chunks": {"alpha": 5, "sample": 7}, "dtype": "float32"})
    monkeypatch.setattr("daskinterp.engine.application.blocking._SMALL", 0)
    writes, store = np.zeros((12, 2, 40), int), ChunkWriter.__call__

    def counted(writer, place, values):
        for part, length, size in zip(place, writer.array.chunks, writes.shape, strict=True):
            start, stop, _ = part.indices(size)
            assert start % length == 0 and (stop % length == 0 or stop == size)
        assert values.size < writes.size
        writes[place] += 1
        store(writer, place, values)

    monkeypatch.setattr(ChunkWriter, "__call__", counted)
    project.run()
    assert (writes == 1).all()
    assert (project.estimate().encoding["chunks"], project.estimate().dtype) == ((5, 2, 7), "float32")


def test_the_active_client_does_the_work_and_is_left_as_it_was(tmp_path):
    project = Project.of(tmp_path, cluster=None)
    with in_process_cluster() as cluster, Client(cluster) as client:
        before = copy.deepcopy(dask.config.config)
        with get_task_stream(client) as stream:
            project.run()
        assert any("daskinterp-write" in str(task["key"]) for task in stream.data)
        assert (default_client(), client.status, dask.config.config) == (client, "running", before)
    assert_same(project.estimate(), di.load(project.out / "model.zarr").apply(project.input("y")))


def test_exports_follow_the_estimate(tmp_path):
    project = Project.of(tmp_path, export=["netcdf", "csv"])
    assert list(project.run())[-2:] == ["export netcdf", "export csv"]
    before = stamps(project.out)
    assert (project.run(), stamps(project.out)) == ({}, before)
    project.set(export="netcdf", filter=FILTER | {"ridge": 1}).run()
    assert not (project.out / "estimate.csv").exists()
    assert_same(xr.load_dataset(project.out / "estimate.nc").estimate, project.estimate())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["local", "interpolation"])
@pytest.mark.parametrize(("stored", "wide"), [((1, 3, 40), False), ((4, 3, 15), False), ((4, 3, 15), True)])
def test_a_task_that_slides_along_alpha_gives_the_same(tmp_path, monkeypatch, method, stored, wide):
    """Shrinks the planner's sizes, so that these few values take the path of large data."""
    for module, name in [(sources, "_LARGE_CHUNK"), (block, "_PIECE")]:
        monkeypatch.setattr(module, name, 1)
    if wide:
        monkeypatch.setattr(tasks, "_MOST_SENT_VALUES", 0)
    monkeypatch.setattr(blocking.Blocking, "step", lambda self, chunk: chunk)
    monkeypatch.setattr(blocking.Blocking, "block", lambda self, chunk: chunk | {"alpha": 5 * chunk["alpha"]})
    y, x = pair(signals=27)
    y[13, 0, :3] = np.nan
    y.to_dataset(name="y").to_zarr(tmp_path / "y.zarr", encoding={"y": {"chunks": stored}}, consolidated=False)
    x[[4, 11, 20]].to_dataset(name="x").to_zarr(tmp_path / "x.zarr", consolidated=False)
    terms = [{"shift": {"alpha": steps}} for steps in (0, 2, -1)]
    keys = {"observed": "y.zarr", "reference": "x.zarr", "cluster": {"kind": "threads"}, "output": "out"}
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(keys | {"filter": {"method": method, "terms": terms}}))
    di.run(tmp_path / "run.yaml", until="apply")
    monkeypatch.undo()
    expected = di.load(tmp_path / "out/model.zarr").apply(y)
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "out/estimate.zarr").estimate, expected, atol=1e-9)


def test_a_small_unchunked_grid_is_not_stored_row_by_row(tmp_path):
    y = xr.DataArray(np.random.default_rng(0).normal(size=(6, 20, 30)), {"alpha": range(6)}, ("alpha", "a", "b"))
    project = Project.of(tmp_path, y, 2 * y[::2], observed="y.nc", samples=["a", "b"])
    y.to_netcdf(tmp_path / "y.nc")
    project.run()
    assert project.estimate().encoding["chunks"] == (1, 20, 30)
