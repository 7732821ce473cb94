"""Labels, dimensions, types and alphas of every kind."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import LinearNDInterpolator

import daskinterp as di
from tests import literal
from tests.made_up import pair, scrambled

pytestmark = pytest.mark.filterwarnings("ignore:The filter does no better")
METHODS = ["local", "interpolation"]
TERMS = [di.Shift(alpha=k) for k in range(3)]
NODES = [2, 4, 7]


def estimate(y, x, method="local", **options):
    return di.fit(y, x.isel(alpha=NODES), method=method, terms=TERMS, **options).apply(y)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["ns", "s", "zoned", "duration", "360_day", "float32", "coordinate"])
@pytest.mark.lengthy
def test_every_kind_of_alpha_gives_the_same(kind, method, tmp_path):
    days = np.array([0, 1, 3, 4, 8, 9, 10, 15, 16])
    y, x = (array.assign_coords(alpha=days) for array in pair())
    dates = pd.Timestamp("2020-02-25") + pd.to_timedelta(days, unit="D")
    labels = {
        "ns": np.datetime64("2020-01-01", "ns") + days.astype("timedelta64[ns]"),
        "s": dates.as_unit("s"),
        "zoned": dates.tz_localize("Asia/Tokyo"),
        "duration": pd.to_timedelta(days, unit="h"),
        "360_day": xr.date_range("2020-02-25", periods=20, calendar="360_day", use_cftime=True)[days],
        "float32": (days / 10).astype("float32"),
        "coordinate": days,
    }[kind]
    observed, reference = (
        y.assign_coords(alpha=labels),
        x.assign_coords(alpha=days / 10 if kind == "float32" else labels)[NODES],
    )
    if kind == "coordinate":
        observed, reference = (array.swap_dims(alpha="signal") for array in (observed, reference))
    di.fit(observed, reference, method=method, terms=TERMS).save(tmp_path / "model.zarr")
    model = di.load(tmp_path / "model.zarr")
    found = model.apply(observed)
    np.testing.assert_allclose(found, estimate(y, x, method), atol=1e-5 if kind == "float32" else 1e-9)
    assert found.alpha.equals(observed.alpha.assign_coords(extrapolated=found.extrapolated))
    assert len(di.fit(observed, reference, method="pooled", nodes=model.nodes[:2]).nodes) == 2


def test_nodes_may_be_written_as_text():
    y, x = pair()
    for calendar, last in (("standard", "2020-03-01"), ("360_day", "2020-02-30")):
        dates = xr.date_range("2020-02-25", periods=9, calendar=calendar)
        model = di.fit(
            y.assign_coords(alpha=dates),
            x.assign_coords(alpha=dates),
            method="pooled",
            nodes=["2020-02-26", last],
        )
        assert list(model.nodes) == list(dates.values[[1, 5]])


@pytest.mark.parametrize("method", METHODS)
def test_several_sample_and_component_dimensions_equal_flat_ones(method):
    rng = np.random.default_rng(0)
    y, x = pair(n=4, m=6)

    def unstack(array, **sizes):
        shape = (9, *sizes.values(), 5, 8)
        dims = ("alpha", *sizes, "row", "column")
        coords = {dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)} | {"alpha": array.alpha.values}
        return xr.DataArray(array.values.reshape(shape), coords, dims)

    observed, reference = unstack(y, band=2, look=2), unstack(x, gas=3, level=2)
    model = di.fit(
        scrambled(rng, observed),
        scrambled(rng, reference[NODES], reference.dims),
        samples=["row", "column"],
        method=method,
        terms=TERMS,
    )
    found = model.apply(scrambled(rng, observed, observed.dims)).sortby(list(reference.dims)).transpose(*reference.dims)
    np.testing.assert_allclose(found.values.reshape(x.shape), estimate(y, x, method), atol=1e-9)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_no_component_dimension(method):
    y, x = pair(n=1, m=1)
    flat = estimate(y.squeeze(drop=True), x.squeeze(drop=True), method)
    assert flat.dims == ("alpha", "sample")
    np.testing.assert_allclose(flat, estimate(y, x, method)[:, 0])
    assert estimate(y.squeeze(drop=True), x, method).dims == ("alpha", "sample", "source")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("uint8", "float64"),
        ("int64", "float64"),
        ("float16", "float32"),
        ("float32", "float32"),
        ("complex64", "complex64"),
        (">f8", "float64"),
    ],
)
def test_types(given, expected, method):
    y, x = ((10 * array + 100).clip(0, 255).astype(given) for array in pair(samples=200))
    found = estimate(y, x, method)
    assert found.dtype == found.compute().dtype == expected
    np.testing.assert_allclose(found, estimate(y.astype(complex), x.astype(complex), method), rtol=1e-5)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_real_observations_of_a_complex_reference_and_the_reverse(method):
    y, x = pair()
    np.testing.assert_allclose(estimate(y, x * 1j, method), 1j * estimate(y, x, method), atol=1e-9)
    np.testing.assert_allclose(estimate(y * 1j, x, method), estimate(y, x, method), atol=1e-9)


def test_the_estimate_has_the_labels_of_both():
    y, x = pair()
    y = y.assign_coords(site="roof", place=("sample", np.arange(40) * 2), maker=("sensor", list("abc"))).assign_attrs(
        units="V"
    )
    x = x.assign_coords(source=["CO", "NO"], limit=("source", [1, 2])).assign_attrs(units="ppb", valid_max=9)
    y.encoding = x.encoding = {"scale_factor": 0.1, "dtype": "int16"}
    found = estimate(y.transpose("sample", "sensor", "alpha"), x)
    assert found.dims == ("sample", "source", "alpha")
    assert set(found.coords) == {
        "alpha",
        "sample",
        "site",
        "place",
        "source",
        "limit",
        "expected_error",
        "extrapolated",
    }
    assert (found.attrs, found.encoding) == ({"units": "ppb"}, {})
    assert found.source.values.tolist() == ["CO", "NO"]
    assert found.extrapolated.values.tolist() == [True] * 2 + [False] * 6 + [True]


def test_alphas_and_samples_that_the_fit_never_saw():
    y, x = pair()
    model = di.fit(y[NODES], x[NODES], method="local", bandwidth=1, ridge=0.1)
    expected = literal.local([y.values], x.values, y.alpha.values, NODES, 1, 0.1)
    others = y[[0, 3, 8], :, :7].assign_coords(sample=np.arange(7) + 100)
    np.testing.assert_allclose(model.apply(others), expected[[0, 3, 8], :, :7], atol=1e-9)
    np.testing.assert_allclose(model.apply(y[3]).squeeze(), expected[3], atol=1e-9)


def test_stacked_dimensions_survive_a_save(tmp_path):
    y, x = pair(n=4)
    y = y.coarsen(sensor=2).construct(sensor=("a", "b")).drop_vars("sensor").stack(sensor=("a", "b"))
    model = di.fit(y, x, method="pooled")
    model.save(tmp_path / "model.zarr")
    xr.testing.assert_allclose(di.load(tmp_path / "model.zarr").apply(y.isel(sensor=[2, 0, 3, 1])), model.apply(y))


def surface():
    """Signals on an uneven 5 x 4 grid of alphas."""
    y, x = pair(signals=20)
    coords = {"depth": [0, 1, 3, 4, 8], "dose": [100.0, 250, 300, 700]}
    return (
        xr.DataArray(array.values.reshape(5, 4, -1, 40), coords, ("depth", "dose", array.dims[1], "sample"))
        for array in (y, x)
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_filter_on_a_grid(seed):
    rng = np.random.default_rng(seed)
    y, x = surface()
    terms = [di.Shift(depth=1, dose=-1), di.Offset(dose=160), di.Volterra(["depth", "dose"], 1)]
    nodes = [(3, 250), (1, 700), (8, 300)]
    shuffled = scrambled(rng, y, ("depth", "dose"))
    model = di.fit(shuffled, x, alpha=["depth", "dose"], method="interpolation", terms=terms, nodes=nodes, center=False)
    values = y.values
    along_dose = literal.integral(values.swapaxes(0, 1), y.dose.values).swapaxes(0, 1)
    by_hand = [
        literal.shift(values, 1)[:, [1, 2, 3, 3]],
        values[:, [0, 0, 0, 3]],
        literal.integral(along_dose, y.depth.values),
    ]
    expected = literal.interpolation(
        [v.reshape(20, 3, 40) for v in by_hand], x.values.reshape(20, 2, 40), np.arange(20), [9, 7, 18], False
    )
    found = model.apply(shuffled).sortby(["depth", "dose"]).transpose(*x.dims)
    np.testing.assert_allclose(found.values.reshape(20, 2, 40), expected, atol=1e-8)


@pytest.mark.parametrize("scattered", [False, True])
def test_the_local_filter_is_barycentric_between_nodes_and_held_beyond(scattered):
    y, x = surface()
    points, nodes = (
        np.array(np.meshgrid(y.depth, y.dose, indexing="ij")).reshape(2, -1).T / [8, 600],
        [0, 7, 9, 18],
    )
    flat_y, flat_x = (
        array.stack(point=("depth", "dose")).reset_index("point").transpose("point", ...) for array in (y, x)
    )
    observed = flat_y if scattered else y
    model = di.fit(observed, flat_x[nodes], alpha=["depth", "dose"], method="wiener")
    design = np.concatenate([flat_y.values, np.ones((20, 1, 40))], axis=1)
    filters = np.array([np.linalg.lstsq(design[node].T, flat_x.values[node].T)[0].T for node in nodes])
    between = LinearNDInterpolator(points[nodes], filters)(points)
    beyond = np.isnan(between).any(axis=(1, 2))
    between[beyond] = filters[((points[beyond, None] - points[nodes]) ** 2).sum(axis=-1).argmin(axis=1)]
    found = model.apply(observed)
    np.testing.assert_allclose(found.values.reshape(20, 2, 40), between @ design, atol=1e-9)
    assert found.extrapolated.values.ravel().tolist() == beyond.tolist()


@pytest.mark.parametrize("nodes", [1, 2, 3, 6])
@pytest.mark.parametrize("method", ["auto", "interpolation"])
@pytest.mark.lengthy
def test_scattered_alphas_from_net_to_saved_model(nodes, method, tmp_path):
    y, x = pair(signals=50, samples=100)
    places = dict(zip(("east", "north"), np.random.default_rng(0).random((2, 50)), strict=True))
    y, x = (
        array.drop_vars("alpha").assign_coords({name: ("alpha", at) for name, at in places.items()}) for array in (y, x)
    )
    net = di.select_net(y, alpha=["east", "north"], size=nodes)
    terms = [di.Offset(east=0.2 * k) for k in range(nodes)] if method == "interpolation" else None
    di.fit(y, x, alpha=["east", "north"], nodes=net.nodes, method=method, terms=terms).save(tmp_path / "m")
    assert di.evaluate(di.load(tmp_path / "m").apply(y), x, alpha=["east", "north"], nodes=net.nodes).score < 0.4


def test_collinear_nodes_interpolate_along_their_line():
    y, x = surface()
    found = di.fit(y, x.isel(depth=[1, 3], dose=[1]), alpha=["depth", "dose"], method="wiener").apply(y)
    on_line = di.fit(y[:, 1], x[[1, 3], 1], alpha="depth", method="wiener").apply(y[:, 1])
    np.testing.assert_allclose(found[:, 1], on_line, atol=1e-9)
    assert found.extrapolated[:, 0].all()
