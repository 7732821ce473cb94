import subprocess
import sys
import tracemalloc

import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

import daskinterp as di
from daskinterp import plot
from daskinterp.report import crops, error_plot
from daskinterp.report.group_map import draw_maps
from daskinterp.signals.lazy_arrays import lazy_variable
from tests.made_up import pair

ALPHAS = {
    "dates": pd.date_range("2024-01-01", periods=6),
    "360 days": xr.date_range("2024-02-28", periods=6, calendar="360_day", use_cftime=True),
    "centuries": xr.date_range("0100", periods=6, freq="100YS", calendar="noleap", use_cftime=True),
    "durations": pd.to_timedelta(np.arange(6), "min"),
}


def noise(seed=0, **sizes):
    values = np.random.default_rng(seed).normal(size=tuple(sizes.values()))
    return xr.DataArray(values, {dim: np.arange(size) for dim, size in sizes.items()}, tuple(sizes))


def words(figure):
    return [text.get_text() for text in figure.findobj(matplotlib.text.Text) if text.get_text()]


def lines(figure, label):
    return [line for axes in figure.axes for line in axes.lines if line.get_label() == label]


def images(figure):
    return {axes.get_title(): axes.images[0].get_array() for axes in figure.axes if axes.images}


class Huge(BackendArray):
    """Any shape, made as it is read, with a note of every read."""

    dtype = np.dtype("float32")

    def __init__(self, chunks, **sizes):
        self.shape, self.chunks, self.reads = tuple(sizes.values()), chunks, []
        self.array = xr.DataArray(lazy_variable(tuple(sizes), self, {}, chunks))
        self.array.encoding = {"preferred_chunks": dict(zip(sizes, chunks, strict=True))}

    def __getitem__(self, key):
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key):
        kept = [np.arange(*k.indices(n)) if isinstance(k, slice) else k for k, n in zip(key, self.shape, strict=True)]
        touched = [len(np.unique(k // length)) for k, length in zip(kept, self.chunks, strict=True)]
        self.reads.append(np.prod(touched) * np.prod(self.chunks) * 4)
        return np.ones([len(k) for k in kept if np.ndim(k)], self.dtype)


def test_traces_are_matched_by_label_in_any_order():
    y, x = pair(signals=6)
    shuffled = x.isel(alpha=[4, 1], source=[1, 0], sample=slice(None, None, -1)).transpose()
    estimate = (x + 1).assign_coords(expected_error=("source", [0.5, 2]))
    figure = plot.signals(y.transpose().chunk(2), estimate, shuffled, at=x.alpha[4].item())
    for source in (0, 1):
        np.testing.assert_allclose(lines(figure, "reference")[source].get_ydata(), x[4, source])
        np.testing.assert_allclose(lines(figure, "estimate")[source].get_ydata(), x[4, source] + 1)
    band = figure.axes[-1].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(x[4, 1].max().item() + 1 + 2)


def test_each_signal_says_what_kind_it_is():
    x = noise(alpha=6, sample=9)
    padded = x[:4].where(x.alpha != 3)
    shown = words(plot.signals(x, x, padded, at=[0, 1, 3, 5], nodes=[0]))
    assert sorted(text for text in shown if text.startswith("alpha")) == [
        "alpha 0 · node, seen by the fit",
        "alpha 1 · held out",
        "alpha 3 · no reference",
        "alpha 5 · no reference",
    ]
    assert "alpha 1" in words(plot.signals(x, x, x, at=1))


def test_held_out_signals_are_preferred():
    x = noise(alpha=6, sample=9)
    assert "alpha 5 · held out" in words(plot.signals(x, x, x.sel(alpha=[2, 3, 5]), nodes=[2, 3]))
    shown = words(plot.signals(x, x, x.sel(alpha=[2]), nodes=[2]))
    assert {"alpha 2 · node, seen by the fit", "alpha 3 · no reference"} <= set(shown)


@pytest.mark.parametrize(
    ("sizes", "samples", "shape"),
    [
        ({"row": 10, "alpha": 2, "column": 12}, ["column", "row"], (10, 12, 4)),
        ({"alpha": 2, "row": 10, "column": 12, "channel": 3}, ["row", "column"], (10, 12, 3)),
        (
            {"alpha": 2, "depth": 9, "row": 10, "column": 12, "band": 2},
            ["depth", "row", "column"],
            (10, 12, 4),
        ),
        ({"alpha": 2, "row": 50, "column": 60}, "column", (50, 60, 4)),
        ({"alpha": 2, "member": 3, "row": 50, "column": 60}, "member", (50, 60, 4)),
    ],
)
def test_images_are_shown_as_frames(sizes, samples, shape):
    x = noise(**sizes)
    shown = images(plot.signals(x, x.transpose(), x, samples=samples, at=1))
    assert list(shown) == ["observed", "estimate", "reference"]
    assert shown["estimate"].shape == shape
    np.testing.assert_array_equal(shown["observed"], shown["estimate"])


@pytest.mark.parametrize(
    ("sizes", "samples", "traces", "length"),
    [
        ({"alpha": 1, "sample": 1}, "sample", 1, 1),
        ({"alpha": 2, "sensor": 2}, None, 2, 1),
        ({"a": 2, "day": 3, "alpha": 2, "hour": 24, "b": 5}, ["day", "hour"], 3, 24),
        ({"alpha": 2, "sensor": 64, "sample": 1000}, "sample", 3, crops.LONGEST_TRACE),
    ],
)
def test_everything_else_is_shown_as_traces(sizes, samples, traces, length):
    x = noise(**sizes)
    figure = plot.signals(x.transpose(), x, x, samples=samples, at=0)
    assert [len(line.get_ydata()) for line in lines(figure, "estimate")] == [length] * traces
    for observed, estimate in zip(lines(figure, "observed"), lines(figure, "estimate"), strict=True):
        np.testing.assert_array_equal(observed.get_ydata(), estimate.get_ydata())


def test_complex_values_are_shown_as_magnitudes_along_durations():
    x = (noise(alpha=2, sample=9) * 1j).assign_coords(sample=pd.to_timedelta(np.arange(9), "h"))
    figure = plot.signals(x, x, at=0)
    np.testing.assert_allclose(lines(figure, "estimate")[0].get_xydata().T, [np.arange(9), abs(x[0])])
    assert {"sample [hours]", "Shown: magnitudes of complex values"} <= set(words(figure))


def test_a_window_that_is_all_land_gives_way_to_another():
    x = noise(alpha=1, sample=2000)
    x = x.where(x["sample"] > 1700)
    assert np.isfinite(lines(plot.signals(x, x), "estimate")[0].get_ydata()).all()
    assert plot.signals(x * np.nan, x * np.nan)._repr_png_().startswith(b"\x89PNG")


def test_names_are_not_read_as_mathematics_and_settings_are_left_alone():
    name, before = r"$\nonsense{$", matplotlib.rcParams.copy()
    x = noise(**{name: 3, "$_$": 9, "c": 1}).assign_coords(c=["$^$"]).assign_attrs(units="$}$")
    names = {"alpha": name, "samples": "$_$"}
    for figure in (plot.signals(x, x, x, at=0, **names), plot.errors(di.evaluate(x + 1, x, **names))):
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert any("nonsense" in text for text in words(figure))
    assert matplotlib.rcParams.copy() == before


@pytest.mark.parametrize(
    ("chunks", "sizes", "samples"),
    [
        ((1, 512, 512), {"alpha": 3, "row": 2**15, "column": 2**15}, ["row", "column"]),
        ((1000, 32, 32), {"alpha": 10**6, "row": 2000, "column": 2000}, ["row", "column"]),
        ((1, 4096, 4096), {"alpha": 3, "row": 2**15, "column": 2**15}, ["row", "column"]),
        ((1, 1, 2**20), {"alpha": 3, "sensor": 5000, "sample": 2**30}, "sample"),
    ],
)
def test_a_huge_array_is_barely_read(chunks, sizes, samples):
    huge = Huge(chunks, **sizes)
    tracemalloc.start()
    try:
        plot.signals(huge.array, huge.array, huge.array, samples=samples, at=1)
        assert tracemalloc.get_traced_memory()[1] < 200 * 2**20
    finally:
        tracemalloc.stop()
    assert 3 <= len(huge.reads) <= 9
    assert max(huge.reads) <= crops.DECODED_BYTES


def test_what_cannot_be_drawn_is_explained(tmp_path):
    x, huge = noise(alpha=20, sample=9), Huge((1, 2**30), alpha=2, sample=2**30)
    for message, attempt in {
        "chunks of 4096 MiB": lambda: plot.signals(huge.array, huge.array),
        "no signal at these alphas of at=: 99": lambda: plot.signals(x, x, at=99),
        "Name fewer": lambda: plot.signals(x, x, at=range(20)),
        "Pass what evaluate returns": lambda: plot.errors(x),
        "holds no errors": lambda: plot.errors(tmp_path),
        "Did you mean 'alpha'": lambda: plot.errors(di.evaluate(x, x), alpha="alfa"),
    }.items():
        with pytest.raises(di.InputError, match=message):
            attempt()
    assert not huge.reads


def test_errors_tell_nodes_from_held_out_signals():
    x = noise(alpha=5, sample=9)
    figure = plot.errors(di.evaluate(x + x.alpha, x[::-1], nodes=[1, 3]))
    np.testing.assert_allclose(lines(figure, "estimate, held out")[0].get_xydata(), [[0, 0], [2, 4], [4, 16]])
    np.testing.assert_allclose(lines(figure, "estimate, at the nodes")[0].get_xydata(), [[1, 1], [3, 9]])


def test_errors_of_several_components_are_relative_to_their_variances():
    x = noise(alpha=4, source=2, sample=9) * xr.DataArray([1, 1000], dims="source")
    errors = di.evaluate(x * 1.1, x)
    assert lines(plot.errors(errors), "estimate")[0].get_ydata().mean() == pytest.approx(errors.score.item())


@pytest.mark.parametrize("kind", ALPHAS)
def test_alpha_may_be_any_kind_of_time(kind):
    x = noise(alpha=6, sample=9).assign_coords(alpha=ALPHAS[kind])
    nodes = x.alpha.values[[1]]
    figure = plot.errors(di.evaluate(x + 1, x, nodes=nodes))
    figure.draw_without_rendering()
    assert (np.diff(lines(figure, "estimate, held out")[0].get_xdata()) > 0).sum() == 4
    assert any(text.endswith("seen by the fit") for text in words(plot.signals(x, x, at=nodes, nodes=nodes)))


def test_alpha_may_be_a_grid_or_scattered():
    grid, names = noise(p=2, sample=9, q=3), {"alpha": ["p", "q"]}
    stacked = grid.stack(point=["p", "q"])
    for x in (grid, stacked, stacked.reset_index("point")):
        figure = plot.errors(di.evaluate(x + x.q, x, nodes=[(0, 0)], **names), **names)
        assert [axes.get_xlabel() for axes in figure.axes] == ["p", "q"]
        np.testing.assert_allclose(lines(figure, "estimate, held out")[1].get_ydata(), [0, 1, 4])
        assert "p, q (1, 2) · held out" in words(plot.signals(x, x, x, at=[(1, 2)], nodes=[(0, 0)], **names))


def test_a_million_errors_are_averaged_into_a_few_points():
    shape, dims = (10**6, 4), ("alpha", "source")
    errors = xr.Dataset(
        {
            "squared_error": (dims, da.full(shape, 3.0, chunks=(10**5, 4))),
            "count": (dims, da.ones(shape, chunks=(10**5, 4))),
            "is_node": ("alpha", np.arange(shape[0]) % 10 == 0),
            "variance": ("source", np.full(4, 2.0)),
        }
    )
    drawn = plot.errors(errors).axes[0].lines
    np.testing.assert_allclose([line.get_ydata() for line in drawn], np.full((2, error_plot.MOST_POINTS), 1.5))


@pytest.mark.slow
def test_plotting_does_not_import_pyplot():
    script = (
        "import sys, xarray, daskinterp.plot\n"
        "x = xarray.DataArray([[1.0, 2.0]], dims=('alpha', 'sample'))\n"
        "daskinterp.plot.signals(x, x)._repr_png_()\n"
        "print('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_cells_with_no_reference_do_not_set_the_scale_of_a_map():
    expected = np.random.default_rng(0).uniform(0.1, 0.2, (20, 20))
    expected[:8] = 5
    figure = draw_maps({"Expected": xr.DataArray(expected, dims=("lat", "lon"))}, 6)
    assert figure.axes[0].collections[0].get_clim() == pytest.approx((0, 0.2), abs=0.01)
