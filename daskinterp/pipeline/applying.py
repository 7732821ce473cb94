"""The application stage: fill a hidden store with what is missing, then put it in place."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

import daskinterp
from daskinterp.arrays import Array, Box
from daskinterp.engine.blocking import Blocking
from daskinterp.engine.digests import combine, term_digests
from daskinterp.engine.memory import Workers
from daskinterp.engine.shapes import Shape
from daskinterp.engine.writing import write_chunks
from daskinterp.errors import InputError, StorageError, suggestion
from daskinterp.io.datasets import root_attributes
from daskinterp.io.estimate_store import VERSION, ChunkWriter, create_estimate, mark_complete
from daskinterp.io.locations import Location, publish, reuse_files
from daskinterp.model.estimate import Estimate
from daskinterp.pipeline.data import Data
from daskinterp.pipeline.fingerprints import fingerprint
from daskinterp.pipeline.ledger import Ledger
from daskinterp.pipeline.output import Output


def estimate_chunk(blocking: Blocking, asked: dict[str, int]) -> Shape:
    sizes = blocking.application.sizes
    for dim in asked:
        if dim not in sizes:
            raise InputError(
                f"estimate.chunks names {dim!r}, which is no alpha or sample dimension. {suggestion(dim, sizes)}"
            )
    return blocking.stored_chunk() | {dim: min(length, sizes[dim]) for dim, length in asked.items()}


def ledger_file(output: Output, name: str) -> Location:
    return output.work / f"ledger-{name}.npz"


@dataclass(frozen=True)
class Applying:
    """Each set of inputs gets a store of its own, so a straggler of an older run cannot write into it."""

    data: Data
    output: Output
    estimate: Estimate
    model_digest: str

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self._recipe, self._signal_digests, self._template.coords.to_dataset())

    def is_done(self) -> bool:
        attrs = root_attributes(self.output.estimate)
        if attrs.get("daskinterp_format_version", 0) > VERSION:
            raise InputError(
                f"{self.output.estimate} was written by a newer daskinterp. Upgrade, or choose another output."
            )
        return attrs.get("fingerprint") == self.fingerprint and attrs["complete"]

    def recover(self) -> None:
        """Finish a replacement that was cut short."""
        if not root_attributes(self._staging):
            self._staging.remove()
            with suppress(StorageError):  # there was none
                publish(self._staging, self.output.estimate)

    def write(self, workers: Callable[[], Workers], progress: Callable[[int, int], None]) -> dict[str, int]:
        """Compute the chunks that no earlier run did. `workers` starts the cluster."""
        ledger = (
            Ledger.read(ledger_file(self.output, self.fingerprint))
            if root_attributes(self._staging)
            else None
        )
        ledger = ledger or self._start(workers())
        writer = ChunkWriter.open(self._staging)
        chunk = self._chunk_of(self._staging)
        self._reuse(ledger, writer)
        pending = ~ledger.written

        def written(place: Box) -> None:
            ledger.mark(place)
            progress(np.count_nonzero(ledger.written), pending.size)

        if pending.any():
            progress(np.count_nonzero(ledger.written), pending.size)
            blocking = Blocking(self.estimate.application, workers())
            block = blocking.block(chunk)
            blocking.cost(block).check(workers())
            try:
                write_chunks(self.estimate.application, chunk, block, pending, workers(), writer, written)
            finally:
                with suppress(StorageError):  # the disk may be full, and the first error says so
                    ledger.save()
        mark_complete(self._staging)
        return {"chunks": pending.size, "computed": int(pending.sum())}

    def publish(self) -> None:
        publish(self._staging, self.output.estimate)
        self._remove_others({self.fingerprint})

    @property
    def _staging(self) -> Location:
        return self._store_of(self.fingerprint)

    def _store_of(self, name: str) -> Location:
        return self.output.work / f"partial-{name}.zarr"

    @cached_property
    def _recipe(self) -> str:
        app, pipeline = self.estimate.application, self.data.pipeline
        return fingerprint(
            self.model_digest, app.dims, app.dtype.name, app.inputs.frame.samples, pipeline.estimate.chunks
        )

    @cached_property
    def _signal_digests(self) -> Array:
        app = self.estimate.application
        return term_digests(
            app.filter.terms_read, app.inputs.frame, np.arange(len(self.data.y)), self.data.signatures
        )

    @cached_property
    def _template(self) -> xr.DataArray:
        app = self.estimate.application
        shape = tuple((app.sizes | dict(app.components))[dim] for dim in app.dims)
        return self.estimate.label(da.empty(shape, dtype=app.dtype, chunks=-1))

    def _start(self, workers: Workers) -> Ledger:
        app, pipeline = self.estimate.application, self.data.pipeline
        # An earlier store's chunks can be reused only on the same grid.
        alike = [
            store for store in self._earlier.values() if root_attributes(store).get("recipe") == self._recipe
        ]
        chunk = (
            self._chunk_of(alike[0])
            if alike
            else estimate_chunk(Blocking(app, workers), pipeline.estimate.chunks)
        )
        file = ledger_file(self.output, self.fingerprint)
        file.remove()
        self._staging.remove()
        attrs: dict[str, Any] = {
            "alpha": list(pipeline.alpha),
            "samples": list(pipeline.samples),
            "fingerprint": self.fingerprint,
            "recipe": self._recipe,
            "chunk": chunk,
            "provenance": json.dumps(self._provenance()),
        }
        create_estimate(
            self._staging,
            self._template,
            tuple((chunk | dict(app.components))[dim] for dim in app.dims),
            attrs,
        )
        grid = tuple(-(-size // chunk[dim]) for dim, size in app.sizes.items())
        ledger = Ledger(file, self._chunk_digests(chunk), np.zeros(grid, dtype=bool))
        ledger.save()
        return ledger

    def _chunk_of(self, store: Location) -> Shape:
        return {dim: root_attributes(store)["chunk"][dim] for dim in self.estimate.application.sizes}

    def _chunk_digests(self, chunk: Shape) -> Array:
        app = self.estimate.application
        shape = app.inputs.frame.alpha.shape
        salt = np.full(len(self._signal_digests), int(fingerprint(self._recipe, chunk)[:16], 16), np.uint64)
        places = [index.astype(np.uint64) for index in np.unravel_index(np.arange(len(salt)), shape)]
        digests = combine([self._signal_digests, salt, *places]).reshape(shape)
        for axis, dim in enumerate(app.alpha_dims):
            digests = np.add.reduceat(digests, np.arange(0, shape[axis], chunk[dim]), axis)
        return digests

    @cached_property
    def _earlier(self) -> dict[str, Location]:
        """The finished estimate, and the unfinished ones of other inputs, by fingerprint."""
        stores = [
            self.output.estimate,
            *(self.output.work / name for name in self.output.work.children() if name.startswith("partial-")),
        ]
        named = {root_attributes(store).get("fingerprint", ""): store for store in stores}
        return {name: store for name, store in named.items() if name not in ("", self.fingerprint)}

    def _reuse(self, ledger: Ledger, writer: ChunkWriter) -> None:
        app = self.estimate.application
        for name, store in self._earlier.items():
            if (other := Ledger.read(ledger_file(self.output, name))) and (
                offered := ledger.offered_by(other)
            ).any():
                places = (dict(zip(app.sizes, index, strict=True)) for index in np.argwhere(offered).tolist())
                with suppress(FileNotFoundError):  # that store has lost chunks: compute them all anew
                    reuse_files(
                        store,
                        self._staging,
                        (writer.key(tuple(at.get(dim, 0) for dim in app.dims)) for at in places),
                    )
                    ledger.written |= offered
                    ledger.save()
        self._remove_others({self.fingerprint, root_attributes(self.output.estimate).get("fingerprint", "")})

    def _remove_others(self, kept: set[str]) -> None:
        for name in self.output.work.children():
            if (
                name.startswith(("ledger-", "partial-"))
                and name.partition("-")[2].partition(".")[0] not in kept
            ):
                (self.output.work / name).remove()

    def _provenance(self) -> dict[str, Any]:
        pipeline, parts = self.data.pipeline, self.estimate.parts
        return {
            "daskinterp": daskinterp.__version__,
            "pipeline": pipeline.model_dump(mode="json", exclude={"cluster"}, exclude_none=True),
            "model": self.model_digest,
            "terms": [term.spec() for term in parts.filter.terms],
        }
