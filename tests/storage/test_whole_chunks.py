"""The short way to whole chunks agrees with zarr, and declines all else."""

import numpy as np
import pytest
import zarr
from numcodecs import Zstd
from zarr.codecs import BloscCodec, BytesCodec, TransposeCodec, ZstdCodec

from daskinterp.storage.locations import Location
from daskinterp.storage.whole_chunks import WholeChunks

WHOLE = np.s_[2:6, :, 4:8]


def stored(folder, dtype="float32", **options):
    array = zarr.create_array(folder, shape=(7, 3, 8), chunks=(2, 3, 4), dtype=dtype, **options)
    array[:] = np.arange(1, 169).reshape(array.shape)
    return array, WholeChunks(array, Location(folder))


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32", "complex128"])
@pytest.mark.parametrize(
    "options", [{}, {"compressors": ZstdCodec(level=3, checksum=True)}, {"chunk_key_encoding": {"name": "v2"}}]
)
def test_it_reads_what_zarr_wrote_and_writes_what_zarr_reads(tmp_path, dtype, options):
    array, chunks = stored(tmp_path, dtype, **options)
    expected = array[:]
    np.testing.assert_array_equal(chunks.read(WHOLE), expected[WHOLE], strict=True)
    expected[WHOLE] = values = np.arange(48).reshape(4, 3, 4).T
    assert chunks.write(WHOLE, values)
    np.testing.assert_array_equal(array[:], expected)


@pytest.mark.parametrize(
    ("key", "options"),
    [
        *(
            (key, {})
            for key in (np.s_[1:4, :, :4], np.s_[4:, :, :4], np.s_[:2, :, :], np.s_[:4:2, :, :4], np.s_[0, :, :4])
        ),
        (WHOLE, {"zarr_format": 2}),
        (WHOLE, {"shards": (4, 3, 8)}),
        (WHOLE, {"compressors": BloscCodec()}),
        (WHOLE, {"serializer": BytesCodec(endian="big")}),
        (WHOLE, {"filters": TransposeCodec(order=(2, 1, 0))}),
    ],
)
def test_anything_else_is_left_to_zarr(tmp_path, key, options):
    array, chunks = stored(tmp_path, **options)
    assert chunks.read(key) is None and not chunks.write(key, 0 * array[key])
    assert array[:].all()


def test_a_chunk_that_is_absent_or_too_short_is_left_to_zarr(tmp_path):
    _, chunks = stored(tmp_path)
    (tmp_path / "c/1/0/1").write_bytes(Zstd().encode(bytes(92)))
    assert chunks.read(WHOLE) is None
    (tmp_path / "c/1/0/1").unlink()
    assert chunks.read(WHOLE) is None
