"""What each result was like when it was last known to be whole, and so whether it needs another look."""

import json
import zlib
from contextlib import suppress
from typing import Any

from daskinterp.readers.arrays.signatures import listing_of, store_signature
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import reporting

SEALS_VERSION = 1
_BLOCK = 2**22


class Seals:
    """A store's seal is the sizes and times of its files, since its chunks have checksums. Others' is their CRC."""

    def __init__(self, file: Location) -> None:
        self._file = file

    def __contains__(self, result: Location) -> bool:
        return result.name in self._read()

    def seal_store(self, store: Location) -> None:
        self._set(store, {"stamp": store_signature(store)})

    def seal_file(self, result: Location) -> None:
        self._set(result, {"crc": _crc(result)})

    def remove(self, result: Location) -> None:
        self._set(result, None)

    def doubt(self, result: Location) -> None:
        """The next run then reads it through."""
        self._set(result, self._read().get(result.name, {}) | {"doubted": True})

    def is_doubted(self, result: Location) -> bool:
        return "doubted" in self._read().get(result.name, {})

    def is_untouched(self, store: Location) -> bool:
        return self._read().get(store.name) == {"stamp": store_signature(store)}

    def matches(self, result: Location) -> bool | None:
        """Whether a file has the content that it was written with; None if that is unknown."""
        crc = self._read().get(result.name, {}).get("crc")
        return None if crc is None else crc == _crc(result)

    def _read(self) -> dict[str, dict[str, Any]]:
        with suppress(FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
            kept = json.loads(self._file.read_bytes())
            if kept["version"] == SEALS_VERSION:
                return {name: {**seal} for name, seal in kept["results"].items()}
        return {}

    def _set(self, result: Location, seal: dict[str, Any] | None) -> None:
        known = self._read()
        results = {name: one for name, one in (known | {result.name: seal}).items() if one is not None}
        if results != known:
            self._file.write_bytes(json.dumps({"version": SEALS_VERSION, "results": results}, indent=1).encode())


def _crc(result: Location) -> int:
    """Of a file, or of all those in a folder."""
    crc = 0
    with reporting("read", result):
        names = sorted(name for name, _ in listing_of(result)) if result.fs.isdir(result.path) else None
        for part in [result] if names is None else (result / name for name in names):
            with part.fs.open(part.path) as file:
                while block := file.read(_BLOCK):
                    crc = zlib.crc32(block, crc)
    return crc
