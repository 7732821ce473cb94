"""Which chunks of an estimate are written, and what each was computed from."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from daskinterp.arrays import Array, Box
from daskinterp.errors import InputError, StorageError
from daskinterp.storage.locations import Location
from daskinterp.storage.npz import read_arrays, save_arrays

LEDGER_VERSION = 1


@dataclass
class Ledger:
    file: Location
    digests: Array  # one for each chunk along alpha
    written: Array  # one for each chunk along alpha, then along samples

    @classmethod
    def read(cls, file: Location) -> "Ledger | None":
        """None if it is absent or damaged: its chunks then count as unwritten."""
        if (found := read_arrays(file, "digests", "written")) is None:
            return None
        version, arrays = found
        if version > LEDGER_VERSION:
            raise InputError(f"{file} was written by a newer daskinterp (ledger version {version}). Upgrade.")
        return cls(file, *arrays)

    @contextmanager
    def marking(self) -> Iterator[Callable[[Box], None]]:
        """A function that marks chunks as written. Each mark is saved soon, even if no other follows."""
        changed, ended = threading.Event(), threading.Event()

        def mark(place: Box) -> None:
            self.written[place] = True
            changed.set()

        def keep_saved() -> None:
            last = False
            while not last:
                changed.wait()
                changed.clear()
                last, started = ended.is_set(), time.monotonic()
                with suppress(StorageError):  # if the disk is full, the chunks' writes say so
                    self.save()
                # On slow storage, saving must not become the work.
                ended.wait(20 * (time.monotonic() - started))

        saver = threading.Thread(target=keep_saved, daemon=True)
        saver.start()
        try:
            yield mark
        finally:
            ended.set()
            changed.set()
            saver.join()

    def save(self) -> None:
        save_arrays(self.file, LEDGER_VERSION, digests=self.digests, written=self.written.copy())

    def offered_by(self, other: "Ledger") -> Array:
        """The chunks that this lacks, and that `other` has from the same inputs."""
        offered, alphas = np.zeros_like(self.written), self.digests.ndim
        if other.digests.ndim == alphas and other.written.shape[alphas:] == self.written.shape[alphas:]:
            shared = tuple(map(slice, np.minimum(self.digests.shape, other.digests.shape)))
            same = self.digests[shared] == other.digests[shared]
            offered[shared] = other.written[shared] & same.reshape(same.shape + (1,) * (offered.ndim - alphas))
        return offered & ~self.written
