"""Terms evaluated on what one task has read, a cache-sized piece at a time."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from daskinterp.algebra.learning.repair import Repair
from daskinterp.arrays import Array, Box, Rows, distinct
from daskinterp.engine import boxes
from daskinterp.engine.reading.extracts import Extract, SlidingExtract
from daskinterp.terms.base import OBSERVED, Geometry, Learned, Remembering, Term, Typical, Values, rows_read

#: Stacked values in a piece: enough to keep BLAS at full speed, few enough to stay in cache.
_PIECE = 2**20
_FEWEST_SAMPLES = 1024


def halo_of(terms: Sequence[Term], geometry: Geometry) -> tuple[int, ...]:
    return tuple(map(max, zip(*map(geometry.halo, terms), strict=True)))


def scratch_of(terms: Sequence[Term], geometry: Geometry, signals: int, shape: Sequence[int]) -> int:
    """The bytes that evaluating terms on a piece holds, beside their values."""
    if not (scratch := max(term.most_scratch for term in terms)):
        return 0
    grown = np.minimum(np.add(shape, 2 * np.array(halo_of(terms, geometry))), list(geometry.samples.values()))
    return 4 * scratch * geometry.width(OBSERVED) * signals * int(np.prod(grown))


def piece_shape(shape: Sequence[int], width: int, halo: Sequence[int], matrix: int = 0) -> tuple[int, ...]:
    """The signals, then the samples along each dimension, that are stacked at once.

    `matrix` is the size of what each signal needs beside its samples.
    """
    # With a halo, larger pieces repeat less work at their borders.
    budget = _PIECE * (4 if any(halo) else 1)
    shape = boxes.at_most(shape, max(budget // width, _FEWEST_SAMPLES), halo)
    return max(1, budget // max(width * math.prod(shape), matrix)), *shape


@dataclass
class _Piece(Remembering):
    """`Values` on one box of samples, which remembers what it has computed."""

    block: "Block"
    box: Box

    def __post_init__(self) -> None:
        self.geometry, self.typical, self.complete = self.block.geometry, self.block.typical, self.block.complete
        self.learned, self.precision = self.block.learned, self.block.precision

    def read(self, name: str, rows: Rows) -> Array:
        extract = self.block.extracts[name]
        values = extract.take(rows, self.box)
        values = values.astype(np.result_type(values, self.block.precision), copy=False)
        return values if extract.complete else np.where(np.isfinite(values), values, np.nan)


class Block:
    """The extracts of one task. `precision` is the least in which terms are computed."""

    def __init__(
        self,
        geometry: Geometry,
        precision: np.dtype,
        typical: Mapping[str, Typical],
        learned: Learned,
        names: Sequence[str],
        extracts: Sequence[Extract | SlidingExtract],
    ) -> None:
        self.geometry, self.precision, self.typical = geometry, precision, typical
        self._extracts = dict(zip(names, extracts, strict=True))
        self.learned = learned
        self._ready: dict[str, Extract] | None = None
        # By the identity of each run as it was read, so that sliding on does not mend it again.
        self._mended: dict[int, tuple[Array, Array]] = {}
        self._buffers: dict[np.dtype, Array] = {}

    def move_to(self, terms: Sequence[Term], rows: Rows) -> None:
        """From now on, hold only what these terms need at these rows."""
        asked = list(rows_read(terms, self.geometry, rows))
        self._ready = None
        for name, extract in self._extracts.items():
            extract.move_to(distinct(*(at for other, at in asked if other == name)))

    def release(self) -> None:
        """Let go of all that was read. The block is of no more use."""
        self._extracts.clear()
        self._buffers.clear()
        self._ready, self._mended = None, {}

    @property
    def extracts(self) -> dict[str, Extract]:
        """The inputs as terms see them: mended, where the fit learned how."""
        if self._ready is None:
            self._ready = {name: extract.held for name, extract in self._extracts.items()}
            held = {id(values) for extract in self._ready.values() for _, values in extract.runs}
            self._mended = {run: pair for run, pair in self._mended.items() if run in held}
            for name, extract in self._ready.items():
                if repair := self.learned.repair_of(name):
                    self._ready[name] = extract.mended(functools.partial(self._mend, repair))
        return self._ready

    def as_read(self, name: str) -> Extract:
        return self._extracts[name].held

    def changed(self, name: str, rows: Rows, box: Box) -> Array | None:
        """Which values of an input were filled in or taken out, at its stored rows; None if surely none was."""
        if self.extracts[name] is self.as_read(name):
            return None
        before, after = self.as_read(name).take(rows, box), self.extracts[name].take(rows, box)
        return (before != after) & (np.isfinite(before) | np.isfinite(after))

    def _mend(self, repair: Repair, values: Array) -> Array:
        if id(values) not in self._mended:
            self._mended[id(values)] = values, repair.mend(values)
        return self._mended[id(values)][1]

    @property
    def complete(self) -> bool:
        return all(extract.complete for extract in self.extracts.values())

    def values(self, terms: Sequence[Term], rows: Rows, box: Box) -> list[Array]:
        """Each term on a box, as (signal, component, *samples). They may be views: leave them unchanged."""
        pieces: dict[tuple[int, ...], Values] = {}
        found = []
        for term in terms:
            halo = halo_of([term], self.geometry)
            if halo not in pieces:
                pieces[halo] = self.around([term], box)
            found.append(pieces[halo](term, rows)[:, :, *boxes.within(box, pieces[halo].box)])
        return found

    def around(self, terms: Sequence[Term], box: Box) -> Values:
        """What evaluates terms on a box and the halo that these need."""
        return _Piece(self, boxes.grow(box, halo_of(terms, self.geometry), self.geometry.samples.values()))

    def values_to_stack(self, terms: Sequence[Term], rows: Rows, box: Box) -> list[Array]:
        """As `values`, but what is a plain copy of an input stays a view in its type, for `stack` to convert."""
        copies = [term.copy_of(self.geometry, rows) if self.complete else None for term in terms]
        computed = iter(self.values([term for term, copy in zip(terms, copies, strict=True) if not copy], rows, box))
        return [self.extracts[copy[0]].take(copy[1], box) if copy else next(computed) for copy in copies]

    def stack(self, parts: Sequence[Array], dtype: np.dtype) -> Array:
        """(signal, column, sample), in a buffer that the next call reuses: fresh pages are slow."""
        shape = (len(parts[0]), sum(part.shape[1] for part in parts), *parts[0].shape[2:])
        if len(self._buffers.get(dtype, ())) < math.prod(shape):
            self._buffers[dtype] = np.empty(math.prod(shape), dtype)
        stack = self._buffers[dtype][: math.prod(shape)].reshape(shape)
        return np.concatenate(parts, axis=1, out=stack).reshape(*shape[:2], -1)

    def values_to_fit(self, terms: Sequence[Term], rows: Rows, box: Box) -> list[Array]:
        """As `values_to_stack`, but what derives from y is missing wherever the signal's own y is."""
        if self.complete:
            return self.values_to_stack(terms, rows, box)
        own, *parts = self.values([OBSERVED, *terms], rows, box)
        missing = np.isnan(own)
        return [
            np.where(missing, np.nan, part) if term.shaped_like == "y" else part
            for term, part in zip(terms, parts, strict=True)
        ]
