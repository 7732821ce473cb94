"""The application stage: fill a hidden store with what is missing, then put it in place."""

import json
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.arrays import Array, Box
from daskinterp.errors import InputError, StorageError
from daskinterp.fingerprints import combine, fingerprint, label_hashes
from daskinterp.model.estimate import Estimate
from daskinterp.pipeline.data import Data
from daskinterp.pipeline.resume.ledger import Ledger
from daskinterp.pipeline.resume.output import Output
from daskinterp.storage.checksums import WHOLE, damaged_among, damaged_files
from daskinterp.storage.estimate_store import (
    VARIABLE,
    VERSION,
    as_integers,
    carry_chunks,
    check_whole,
    chunk_key,
    chunk_writer,
    create_estimate,
    mark_complete,
)
from daskinterp.storage.groups import root_attributes
from daskinterp.storage.locations import Location
from daskinterp.storage.replacing import publish
from daskinterp.version import __version__
from daskinterp.workers import Workers


@dataclass(frozen=True)
class Applying:
    """Each set of inputs gets a store of its own, so a straggler of an older run cannot write into it."""

    data: Data
    output: Output
    estimate: Estimate
    model_digest: str
    # For a causal model: a hash of what all its filters share, and one for each signal that later nodes leave alone.
    causal: tuple[str, Array] | None = None

    @cached_property
    def template(self) -> xr.Dataset:
        """The estimate as it is stored, with no values."""
        asked = self.data.pipeline.estimate
        return as_integers(self.estimate.template, str(asked.dtype)) if asked.is_integer else self.estimate.template

    @cached_property
    def fingerprint(self) -> str:
        coords = self.template.coords.to_dataset()
        if self.causal or self.estimate.parts.table is not None:  # the groups' errors may be too many to read
            return fingerprint(self._recipe, self.signal_digests, coords.drop_vars("expected_error"), self.model_digest)
        return fingerprint(self._recipe, self.signal_digests, coords)

    def is_done(self) -> bool:
        return self.is_in_place() and not self.output.seals.is_doubted(self.output.estimate)

    def is_in_place(self) -> bool:
        attrs = root_attributes(self.output.estimate)
        if attrs.get("daskinterp_format_version", 0) > VERSION:
            raise InputError(
                f"{self.output.estimate} was written by a newer daskinterp. Upgrade, or use another output."
            )
        return attrs.get("fingerprint") == self.fingerprint and attrs.get("complete") is True

    def recover(self) -> None:
        """Finish a replacement that was cut short."""
        if not root_attributes(self._staging):
            self._staging.remove()
            with suppress(StorageError):  # there was none
                publish(self._staging, self.output.estimate)

    def unfinished(self) -> Ledger | None:
        """What an earlier run of the same inputs wrote."""
        return Ledger.read(self._ledger_of(self.fingerprint)) if root_attributes(self._staging) else None

    def _resumed(self) -> Ledger | None:
        """The same, less what has been damaged since."""
        ledger, variables = self.unfinished(), list(map(str, self.template.data_vars))
        # One without checksums has no second copy of its metadata to be checked against.
        if not ledger or damaged_files(self._staging, variables) not in ([], [WHOLE]):
            return None
        ledger.written = self._intact(self._staging, ledger.written)
        return ledger

    def write(self, workers: Callable[[], Workers], progress: Callable[[int, int], None]) -> dict[str, int]:
        """Compute the chunks that no earlier run did. `workers` starts the cluster."""
        ledger = self._resumed() or self._start(workers())
        self._reuse(ledger)
        pending = ~ledger.written
        if pending.any():
            self._compute(ledger, workers(), progress)
            check_whole(self._staging, self.template, self._chunk_of(self._staging))
        mark_complete(self._staging)
        return {"chunks": pending.size, "computed": int(pending.sum())}

    def publish(self) -> None:
        publish(self._staging, self.output.estimate)
        self.output.seals.seal_store(self.output.estimate)
        self.tidy()

    def tidy(self) -> None:
        """Once the estimate is in place, only its ledger is of use."""
        self._staging.remove()
        self._remove_others({self.fingerprint})

    def _compute(self, ledger: Ledger, workers: Workers, progress: Callable[[int, int], None]) -> None:
        def tell() -> None:
            progress(int(np.count_nonzero(ledger.written)), ledger.written.size)

        def written(place: Box) -> None:
            mark(place)
            tell()

        tell()
        with ledger.marking() as mark:
            self.estimate.write(
                workers,
                self._chunk_of(self._staging),
                ~ledger.written,
                chunk_writer(self._staging, self.template),
                written,
            )

    @property
    def _staging(self) -> Location:
        return self._store_of(self.fingerprint)

    def _store_of(self, name: str) -> Location:
        return self.output.work / f"partial-{name}.zarr"

    def _ledger_of(self, name: str) -> Location:
        return self.output.work / f"ledger-{name}.npz"

    @cached_property
    def _recipe(self) -> str:
        template, y, pipeline = self.template[VARIABLE], self.estimate.y, self.data.pipeline
        layout = template.dims, template.dtype.name, y.sizes(y.sample_dims), pipeline.estimate.chunks
        return fingerprint(
            self.causal[0] if self.causal else self.model_digest, *layout, *filter(None, [pipeline.interval])
        )

    @cached_property
    def signal_digests(self) -> Array:
        read = self.causal[1] if self.causal else self.estimate.digests(self.data.signatures)
        # A signal's own alpha picks its filter, even if no term reads that signal.
        return combine([read, *label_hashes(self.data.y.labels())])

    def _start(self, workers: Workers) -> Ledger:
        template, pipeline = self.template, self.data.pipeline
        # An earlier store's chunks can be reused only on the same grid.
        grids = (self._chunk_of(store) for store in self._earlier.values())
        chunk = next(grids, None) or self.estimate.stored_chunk(workers, pipeline.estimate.chunks)
        file = self._ledger_of(self.fingerprint)
        file.remove()
        self._staging.remove()
        attrs: dict[str, Any] = {
            "alpha": list(pipeline.alpha),
            "samples": list(self.estimate.y.sample_dims),
            "fingerprint": self.fingerprint,
            "model": self.model_digest,
            "recipe": self._recipe,
            "chunk": chunk,
            "provenance": json.dumps(self._provenance()),
        }
        create_estimate(self._staging, template, chunk, attrs)
        ledger = Ledger(file, self._chunk_digests(chunk), np.zeros(self._grid(chunk), dtype=bool))
        ledger.save()
        return ledger

    def _chunk_of(self, store: Location) -> dict[str, int]:
        chunk = root_attributes(store)["chunk"]
        return {dim: chunk[dim] for dim in self.estimate.sizes}

    def _grid(self, chunk: dict[str, int]) -> tuple[int, ...]:
        return tuple(-(-size // chunk[dim]) for dim, size in self.estimate.sizes.items())

    def _intact(self, store: Location, among: Array) -> Array:
        """Which of these chunks the store has whole, whatever its ledger says. They are read."""
        intact = among.copy()
        for name, part in self.template.data_vars.items():
            for key in damaged_among(store, str(name), self._keys(name, among)):
                at = dict(zip(part.dims, map(int, key.split("/")[2:]), strict=True))
                # The marks have no components, along which the estimate of a wide model is chunked.
                intact[tuple(at.get(dim, slice(None)) for dim in self.estimate.sizes)] = False
        return intact

    def _keys(self, name: Hashable, chunks: Array) -> Iterator[str]:
        dims, own = list(self.estimate.sizes), self.template[name].dims
        kept = [dim for dim in dims if dim in own]
        for index in np.argwhere(chunks.any(axis=tuple(axis for axis, dim in enumerate(dims) if dim not in own))):
            at = dict(zip(kept, index, strict=True))
            yield chunk_key(str(name), (at.get(str(dim), 0) for dim in own))

    def _chunk_digests(self, chunk: dict[str, int]) -> Array:
        y = self.estimate.y
        shape = tuple(y.sizes(y.alpha_dims).values())
        salt = np.full(len(self.signal_digests), int(fingerprint(self._recipe, chunk)[:16], 16), np.uint64)
        places = [index.astype(np.uint64) for index in np.unravel_index(np.arange(len(salt)), shape)]
        digests = combine([self.signal_digests, salt, *places]).reshape(shape)
        for axis, dim in enumerate(y.alpha_dims):
            digests = np.add.reduceat(digests, np.arange(0, shape[axis], chunk[dim]), axis)
        return digests

    @cached_property
    def _earlier(self) -> dict[str, Location]:
        """The finished estimate and unfinished ones, by fingerprint, that differ at most in their signals."""
        work = self.output.work
        stores = [
            self.output.estimate,
            *(work / name for name in work.children() if name.startswith("partial-")),
        ]
        return {
            attrs["fingerprint"]: store
            for store in stores
            if (attrs := root_attributes(store)).get("recipe") == self._recipe and store != self._staging
        }

    def _reuse(self, ledger: Ledger) -> None:
        for name, store in self._earlier.items():
            # An estimate of the same inputs is being mended, and its ledger has made way for this one.
            is_same = name == self.fingerprint
            other = (
                replace(ledger, written=np.ones_like(ledger.written)) if is_same else Ledger.read(self._ledger_of(name))
            )
            if other and self._chunk_of(store) == self._chunk_of(self._staging):
                offered = self._intact(store, ledger.offered_by(other))
                for variable in self.template.data_vars:
                    carry_chunks(store, self._staging, str(variable), self._keys(variable, offered))
                ledger.written |= offered
                ledger.save()
        self._remove_others({self.fingerprint, root_attributes(self.output.estimate).get("fingerprint", "")})

    def _remove_others(self, kept: set[str]) -> None:
        for name in self.output.work.children():
            if name.startswith(("ledger-", "partial-")) and name.partition("-")[2].partition(".")[0] not in kept:
                (self.output.work / name).remove()

    def _provenance(self) -> dict[str, Any]:
        pipeline, parts = self.data.pipeline, self.estimate.parts
        return {
            "daskinterp": __version__,
            "pipeline": pipeline.model_dump(mode="json", exclude={"cluster"}, exclude_none=True),
            "model": self.model_digest,
            "terms": [term.spec() for term in parts.filter.terms],
        }
