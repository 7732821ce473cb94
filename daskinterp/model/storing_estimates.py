"""`Model.write`: the pipeline's writer, into a store that appears only when it is whole."""

import logging
import time
from collections.abc import Mapping

import numpy as np

from daskinterp.arrays import Box
from daskinterp.errors import InputError
from daskinterp.model.estimate import Estimate
from daskinterp.storage.estimate_store import FORMAT, check_whole, chunk_writer, create_estimate, mark_complete
from daskinterp.storage.groups import check_replaceable, root_attributes
from daskinterp.storage.locations import Location
from daskinterp.storage.replacing import staged
from daskinterp.terms.base import number
from daskinterp.workers import active_workers

log = logging.getLogger("daskinterp")
_SECONDS_BETWEEN_LINES = 5.0


def write_estimate(
    estimate: Estimate, target: Location, chunks: Mapping[str, int], overwrite: bool, names: Mapping[str, str]
) -> None:
    """`names` has those under which dimensions are stored and `chunks` knows them, where they are not the model's."""
    check_replaceable(target, FORMAT, overwrite)
    if "fingerprint" in root_attributes(target):
        raise InputError(f"{target} belongs to a pipeline, which keeps it up to date. Choose another path.")
    workers, template, layout = active_workers(), estimate.template.rename(names), estimate.parts.layout
    asked = {dim: number(size, f"The chunk along {dim!r}", whole=True, least=1) for dim, size in chunks.items()}
    fitted = {own: dim for dim, own in names.items()}
    chunk = estimate.stored_chunk(workers, {fitted.get(dim, dim): size for dim, size in asked.items()})
    stored = {names.get(dim, dim): size for dim, size in chunk.items()}
    alpha, samples = ([names.get(dim, dim) for dim in dims] for dims in (layout.alpha, layout.samples))
    pending = np.ones([-(-size // chunk[dim]) for dim, size in estimate.sizes.items()], bool)
    done, next_line = 0, time.monotonic() + _SECONDS_BETWEEN_LINES

    def written(place: Box) -> None:
        nonlocal done, next_line
        done += pending[place].size
        if time.monotonic() > next_line:
            next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
            log.info("write: %d of %d chunks", done, pending.size)

    with staged(target) as draft:
        create_estimate(draft, template, stored, {"alpha": alpha, "samples": samples, "chunk": stored})
        estimate.write(workers, chunk, pending, chunk_writer(draft, template), written)
        check_whole(draft, template, stored)
        mark_complete(draft)
