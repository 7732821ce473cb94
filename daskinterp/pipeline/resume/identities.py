"""Telling an input from another whose files have the same sizes and times, as two from one archive may."""

import glob
import heapq
import itertools
import json
import os
import zlib
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from daskinterp.fingerprints import fingerprint
from daskinterp.readers.arrays.signatures import listing_of, local_stamp
from daskinterp.storage.locations import Location

IDENTITIES_VERSION = 1
_FILES_SAMPLED, _FILES_LOOKED_AT, _BLOCKS, _BLOCK = 8, 256, 16, 4096


class Identity:
    """An input is the one of the last run if it lies where that did, or if that is gone and so may have moved here.

    And a sample of its bytes must be the same wherever sizes and times are. Object stores have ETags for all this.
    """

    def __init__(self, source: Location, home: Path, work: Location, role: str) -> None:
        self._source, self._home = source, os.path.realpath(home)
        self._file = work / f"input-{fingerprint(role)}.json"

    @cached_property
    def token(self) -> str:
        """It is empty at first, and changes whenever the input is another."""
        known = self._known
        if not known or not self._source.is_local:
            return ""
        moved = known["path"] == self._path or not _files(Location(os.path.join(self._home, known["path"])))
        alike = all(one == known["sample"].get(key, one) for key, one in self._sample.items())
        return known["token"] if moved and alike else fingerprint(known["token"], self._path, self._sample)

    def save(self) -> None:
        """Before anything is computed from it."""
        facts = {"version": IDENTITIES_VERSION, "token": self.token, "path": self._path, "sample": self._sample}
        if self._source.is_local and self._sample and facts != self._known:
            self._file.write_bytes(json.dumps(facts, indent=1).encode())

    @cached_property
    def _known(self) -> dict[str, Any]:
        with suppress(FileNotFoundError, ValueError, LookupError, TypeError):
            kept = json.loads(self._file.read_bytes())
            if kept["version"] == IDENTITIES_VERSION:
                return {**kept, "token": str(kept["token"]), "path": str(kept["path"]), "sample": {**kept["sample"]}}
        return {}

    @cached_property
    def _path(self) -> str:
        """From the pipeline's folder, so that the two can move together."""
        path = Path(os.path.realpath(self._source.path))
        with suppress(ValueError):  # another drive
            return os.path.relpath(path, self._home)
        return str(path)

    @cached_property
    def _sample(self) -> dict[str, int]:
        """A CRC of some blocks of the largest of its first files, by the name, size and time of each."""
        files = _files(self._source) if self._source.is_local else []
        largest = heapq.nlargest(_FILES_SAMPLED, files, key=lambda file: (int(file[2].split()[0]), file[1]))
        sample: dict[str, int] = {}
        for file, name, stamp in largest:  # a pattern's files may share a name
            sample[name + stamp] = sample.get(name + stamp, 0) + _sampled(file)
        return sample


def _files(source: Location) -> list[tuple[str, str, str]]:
    """The path, the name and the stamp of some. A pattern may match very many, so it is not followed to its end."""
    found: list[tuple[str, str, str]] = []
    is_plain = os.path.exists(source.path)
    with suppress(OSError):
        for match in (
            [source.path] if is_plain else itertools.islice(glob.iglob(source.path, recursive=True), _FILES_SAMPLED)
        ):
            own = "" if is_plain else os.path.basename(match)
            if os.path.isdir(match):
                listed = itertools.islice(listing_of(Location(match)), _FILES_LOOKED_AT)
                found += [(os.path.join(match, name), f"{own}/{name}", stamp) for name, stamp in listed]
            else:
                found.append((match, own, local_stamp(os.stat(match))))
    return found


def _sampled(file: str) -> int:
    crc = 0
    with suppress(OSError), open(file, "rb") as content:
        size = os.fstat(content.fileno()).st_size
        for start in range(0, size, max(_BLOCK, size // _BLOCKS)):
            content.seek(start)
            crc = zlib.crc32(content.read(_BLOCK), crc)
    return crc
