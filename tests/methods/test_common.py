"""What every method must do. A method is checked as soon as the registry names it."""

import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import daskinterp as di
from daskinterp.methods.options import Options
from daskinterp.methods.registry import METHODS, SETTINGS, method_for
from tests.made_up import Watched, pair, plain, scrambled

pytestmark = [
    pytest.mark.filterwarnings("ignore:The filter does no better"),
    pytest.mark.parametrize("method", METHODS),
]
NODES = [4, 14, 24]


@pytest.fixture(scope="module")
def data():
    y, x = pair(signals=30, samples=120)
    return y, x[NODES]


@pytest.mark.parametrize("seed", range(2))
def test_any_chunking_and_order_give_the_same(method, seed, data):
    rng, (y, x) = np.random.default_rng(seed), data
    found = di.fit(scrambled(rng, y), scrambled(rng, x), method=method).apply(scrambled(rng, y))
    np.testing.assert_allclose(plain(found), di.fit(y, x, method=method).apply(y), atol=1e-7)


def test_applying_is_lazy_and_one_signal_reads_only_its_surroundings(method, data):
    y, x = data
    model, observed, started = di.fit(y, x, method=method), Watched(y, (1, -1, -1)), []
    with Callback(start=started.append):
        estimate = model.apply(observed.array)
    assert not started
    assert np.isfinite(estimate[10].values).all()
    assert {10} <= set(observed.signals_read) <= set(range(7, 14))


def test_a_loaded_model_gives_the_same(method, data, tmp_path):
    y, x = data
    model = di.fit(y, x, method=method)
    model.save(tmp_path / "model")
    loaded = di.load(tmp_path / "model")
    assert loaded.method == method
    xr.testing.assert_identical(loaded.apply(y), model.apply(y))


def test_missing_values_are_counted_and_do_not_spread(method, data):
    y, x = (array.copy() for array in data)
    y[4, :, 7] = y[9, :, 20:30] = x[1, :, 50] = np.nan
    model = di.fit(y, x, method=method)
    absent = y.isnull().all("sensor")
    assert (model.apply(y).isnull() == absent).all()
    assert model.missing.samples == 2


def test_settings_without_a_meaning_are_refused(method):
    taken = method_for(Options(method)).settings
    assert set(taken) <= set(SETTINGS)
    for name in set(SETTINGS) - set(taken):
        with pytest.raises(di.InputError, match=f"{name}= has no meaning"):
            method_for(Options(method, **{name: 1}))
