"""What is read, and when."""

from collections import Counter

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client

import daskinterp as di
from daskinterp import workers
from daskinterp.engine.reading import inputs
from tests.made_up import Watched, pair

pytestmark = pytest.mark.filterwarnings("ignore:The filter does no better")
METHODS = ["local", "interpolation"]
TERMS = [di.Shift(alpha=k) for k in (0, 1, -2)]
NODES = [5, 15, 25]


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_reads_the_nodes_and_their_halo_once(method):
    y, x = pair(signals=30)
    observed, reference = Watched(y, (1, -1, 10)), Watched(x, (1, -1, -1))
    di.fit(observed.array, reference.array, nodes=x.alpha[NODES], method=method, terms=TERMS)
    assert observed.signals_read == [4, 5, 7, 14, 15, 17, 24, 25, 27]
    assert reference.signals_read == NODES
    assert (len(observed.reads), len(reference.reads)) == (9 * 4, 3)


def test_the_automatic_search_reads_the_halo_once_and_the_nodes_a_few_times():
    y, x = pair(signals=30, samples=200)
    observed, reference = Watched(y, (1, -1, 50)), Watched(x[NODES], (1, -1, -1))
    assert len(di.fit(observed.array, reference.array).candidates) > 50
    assert observed.signals_read == [node + step for node in NODES for step in range(-3, 4)]
    reads = Counter(observed.reads)
    assert {count for (signal, *_), count in reads.items() if signal + 1 not in NODES and signal not in NODES} == {1}
    # To look at them, to grow the learner, for the moments, to count what was mended, and for the residuals.
    assert (max(reads.values()), len(reference.reads)) == (5, 5 * 3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("samples", [40, 10])
def test_one_alpha_of_the_estimate_reads_only_its_halo(method, samples):
    y, x = pair(signals=30)
    model, observed = di.fit(y, x[NODES], method=method, terms=TERMS), Watched(y, (1, -1, samples))
    estimate = model.apply(observed.array)
    assert not observed.reads
    np.testing.assert_allclose(estimate[10], model.apply(y)[10], atol=1e-10)
    assert observed.signals_read == [9, 10, 12]
    observed.reads.clear()
    estimate.compute()
    assert len(observed.reads) == 30 * 40 // samples


def test_loading_applying_and_printing_compute_nothing(tmp_path):
    y, x = pair()
    di.fit(y.chunk(), x[[1, 4, 7]].chunk(), method="pooled", terms=[di.Integral("alpha"), di.Carried()]).save(
        tmp_path / "m"
    )
    started = []
    with Callback(start=started.append):
        model = di.load(tmp_path / "m")
        estimate = model.apply(y.chunk(alpha=2))
        assert "dask.array" in repr(estimate)
        assert "Carried" in repr(model)
        di.select_net(y.chunk(), size=3)
    assert not started


def test_a_large_signal_is_read_again_rather_than_kept_between_passes(monkeypatch):
    y, x = pair(signals=30)
    model, observed = di.fit(y, x[NODES], method="interpolation", terms=TERMS), Watched(y, (1, -1, 10))
    monkeypatch.setattr(inputs, "_KEPT_BETWEEN_PASSES", 0)
    np.testing.assert_allclose(model.apply(observed.array)[10], model.apply(y)[10], atol=1e-10)
    assert len(observed.reads) == 2 * 3 * 4


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("opened", ["dask", "lazy"])
@pytest.mark.parametrize(
    "encoding",
    [
        {"chunks": (30, 3, 3000)},
        {"chunks": (30, 3, 100)},
        {"chunks": (1, 1, 3000)},
        {"chunks": (2, 3, 750), "shards": (10, 3, 1500)},
    ],
    ids=["huge", "long", "split", "sharded"],
)
def test_any_stored_chunking_on_small_workers(method, opened, encoding, tmp_path, monkeypatch):
    y, x = pair(signals=30, samples=3000)
    terms = [*TERMS[:2], di.Smooth(sample=1)]
    expected = di.fit(y, x[NODES], method=method, terms=terms).apply(y).values
    y.to_dataset(name="y").to_zarr(tmp_path / "y", encoding={"y": encoding}, consolidated=False)
    stored = xr.open_zarr(tmp_path / "y", consolidated=False, chunks={} if opened == "dask" else None).y
    monkeypatch.setattr(workers, "_PREFERRED_BLOCK", 2**19)
    estimate = di.fit(stored, x[NODES].chunk(sample=777), method=method, terms=terms).apply(stored)
    assert estimate.data.blocks[0, 0, 0].nbytes <= 2**19
    estimate.to_zarr(tmp_path / "estimate", consolidated=False)
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "estimate", consolidated=False).estimate, expected, atol=1e-9)


def test_thousands_of_tiny_chunks_are_batched():
    y, x = pair(signals=30, samples=80)
    model = di.fit(y, x[NODES], method="pooled")
    estimate = model.apply(y.chunk(alpha=1, sample=1))
    assert estimate.data.npartitions <= 64
    np.testing.assert_allclose(estimate, model.apply(y))


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_worker_processes_give_the_same_and_the_client_is_left_alone(method):
    y, x = (array.chunk(alpha=2, sample=15) for array in pair(signals=30))
    terms = [di.Shift(), di.Integral("alpha"), di.Carried()]
    expected = di.fit(y, x[NODES], method=method, terms=terms).apply(y).compute()
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        settings = dict(dask.config.config)
        xr.testing.assert_allclose(di.fit(y, x[NODES], method=method, terms=terms).apply(y).compute(), expected)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
        assert (client.status, dask.config.config) == ("running", settings)
