"""The CRC-32C that ends every chunk we store, and which chunks of a store fail it."""

import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import dask
import google_crc32c
from numcodecs import Zstd
from zarr.codecs import Crc32cCodec, ZstdCodec

from daskinterp.storage.locations import Location

#: Every reader of zarr 3 verifies the checksum. On smooth data, level 1 is up to three times as fast as zarr's 3.
COMPRESSORS = (ZstdCodec(level=1), Crc32cCodec())
#: Stands for all of a store, whose metadata cannot be trusted.
WHOLE = "zarr.json"
CRC_BYTES = 4
_CRC_OF_A_WHOLE = 0x48674BC7  # that of any bytes followed by their own
_FILES_A_TASK, _TASKS_AT_ONCE = 32, 64


def checksum_of(content: bytes) -> bytes:
    return google_crc32c.value(content).to_bytes(CRC_BYTES, "little")


def passes(content: bytes) -> bool:
    return len(content) > CRC_BYTES and google_crc32c.value(content) == _CRC_OF_A_WHOLE


def has_checksums(store: Location, array: str) -> bool:
    return _last_codec(_metadata(store / array)) == "crc32c"


def damaged_among(
    store: Location, array: str, keys: Iterable[str], advanced: Callable[[int], None] = lambda _: None
) -> Iterator[str]:
    """Those of an array's files that are absent or damaged. They are read on the active scheduler."""
    checked, keys = has_checksums(store, array), iter(keys)
    batches = iter(lambda: list(itertools.islice(keys, _FILES_A_TASK)), [])
    while slab := list(itertools.islice(batches, _TASKS_AT_ONCE)):
        if len(slab) == 1:
            yield from _damaged(store, slab[0], checked)
        else:
            tasks = (dask.delayed(_damaged, pure=False)(store, tuple(batch), checked) for batch in slab)
            yield from itertools.chain.from_iterable(dask.compute(*tasks))
            advanced(sum(map(len, slab)))


def damaged_files(
    store: Location, skipped: Sequence[str] = (), advanced: Callable[[int, int], None] = lambda *_: None
) -> list[str]:
    """Of a finished store, by their paths in it. The chunks of the arrays `skipped` are not read."""
    root = _metadata(store)
    nodes = (root.get("consolidated_metadata") or {}).get("metadata")
    if not isinstance(nodes, dict) or not isinstance(root.get("attributes"), dict):
        return [WHOLE]
    found = []
    for path, listed in nodes.items():
        own = _metadata(store / path)
        # The root holds a second copy, so damage to either shows.
        if not isinstance(listed, dict) or _essentials(own) != _essentials(listed):
            found.append(f"{path}/{WHOLE}")
        elif own.get("node_type") == "array" and path not in skipped:
            keys: Iterable[str] = _chunk_keys(path, own)
            if (
                _last_codec(own) != "crc32c"
                and own["shape"][1:] == []
                and root["attributes"].get("daskinterp_format") == "signals"
            ):
                # Coordinates that came without checksums have no file for a chunk of zeros.
                keys = [key for key in keys if (store / key).exists()]
            found += damaged_among(store, path, keys, _counter(advanced, math.prod(_grid(own))))
    return found


def _counter(advanced: Callable[[int, int], None], total: int) -> Callable[[int], None]:
    counts: list[int] = []

    def count(more: int) -> None:
        counts.append(more)
        advanced(sum(counts), total)

    return count


def _grid(metadata: dict[str, Any]) -> list[int]:
    chunk = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    return [-(-size // max(length, 1)) for size, length in zip(metadata["shape"], chunk, strict=True)]


def _chunk_keys(array: str, metadata: dict[str, Any]) -> Iterator[str]:
    return ("/".join([array, "c", *map(str, index)]) for index in itertools.product(*map(range, _grid(metadata))))


def _damaged(store: Location, keys: Sequence[str], checked: bool) -> list[str]:
    """Without a checksum, a chunk can only be seen to decode."""
    found = []
    for key in keys:
        try:
            content = (store / key).read_bytes()
            if not (passes(content) if checked else content and Zstd().decode(content)):
                found.append(key)
        except (FileNotFoundError, RuntimeError):
            found.append(key)
    return found


def _metadata(node: Location) -> dict[str, Any]:
    try:
        return dict(json.loads((node / WHOLE).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def _essentials(metadata: dict[str, Any]) -> str:
    kept = {key: value for key, value in metadata.items() if key != "consolidated_metadata" and value not in ([], {})}
    return json.dumps(kept, sort_keys=True)


def _last_codec(metadata: dict[str, Any]) -> str | None:
    return metadata["codecs"][-1]["name"] if metadata.get("codecs") else None
