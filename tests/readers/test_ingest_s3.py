import pickle

import numpy as np
import pytest
import xarray as xr

from daskinterp.errors import StorageError
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.readers.arrays.signatures import signal_signatures
from daskinterp.readers.tables.table import ingest_table
from daskinterp.readers.tables.table_options import TableOptions
from tests.services.s3 import SECRET, s3_server

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


def test_a_table_is_ingested_read_and_tracked_on_s3(s3):
    table, store = s3.location("log.csv"), s3.location("log.zarr")
    options = TableOptions(time=["t"], observed=["v"], window="2D")
    signatures = []
    for value in (1, 5):
        table.write_bytes(f"t,v\n2024-03-12,{value}\n2024-03-13,2\n".encode())
        ingest_table(table.url, store.url, options, overwrite=True, storage_options=s3.storage_options)
        signatures += [signal_signatures(store, alpha=["time"]).item() for _ in range(2)]
    assert signatures[0] == signatures[1] != signatures[2] == signatures[3]
    array = pickle.loads(pickle.dumps(open_signals(store.url, storage_options=s3.storage_options)))
    assert array.values.tolist() == [[[5, 2]]]
    store.remove()
    with pytest.raises(StorageError, match=r"s3://bucket/log\.zarr") as error:
        array.load()
    assert SECRET not in str(error.value)


def test_netcdf_files_on_s3_are_joined_and_tracked(s3, tmp_path):
    def put(day, value):
        xr.Dataset({"y": (("time", "pixel"), [[value] * 2])}, {"time": [day]}).to_netcdf(tmp_path / "day.nc")
        s3.location(f"days/{day}.nc").write_bytes((tmp_path / "day.nc").read_bytes())

    pattern = s3.location("days/*.nc")
    put(9, 1.0)
    put(10, 2.0)
    before = signal_signatures(pattern, alpha=["time"])
    put(10, 3.0)
    assert (before == signal_signatures(pattern, alpha=["time"])).tolist() == [True, False]
    np.testing.assert_array_equal(open_signals(pattern, alpha=["time"]), [[1, 1], [3, 3]])
