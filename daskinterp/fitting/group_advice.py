"""For a fit without groups: whether some would help, judged on a sample with the same places at every node."""

import math
from collections.abc import Iterator

import numpy as np

from daskinterp.algebra.groups.choosing import RuleSearch, columns_of, near_folds, vague_rule
from daskinterp.algebra.groups.rules import FIRST_TERM, NEAR, Entries, held_out
from daskinterp.arrays import Array
from daskinterp.engine.passes.sampling import Sample
from daskinterp.errors import warn
from daskinterp.terms.base import Geometry

#: The places that are sampled.
PLACES = 512
_FEWEST_NODES, _MOST_NODES, _MOST_OUTPUTS, _FOLDS = 3, 32, 4, 8
_WORTH_A_LOOK, _WORTH_SAYING = 0.8, 0.85


def could_have_groups(geometry: Geometry) -> bool:
    return not geometry.groups and len(geometry.nodes or ()) >= _FEWEST_NODES and any(_candidates(geometry))


def advise_groups(geometry: Geometry, sample: Sample, y: Array, x: Array, errors: Array) -> None:
    """`y` and `x` are (component, sample), and `errors` the model's squared error on each output of this sample."""
    assert geometry.nodes is not None
    signals = np.unique(sample.signal)
    signals = signals[np.unique(np.linspace(0, len(signals) - 1, _MOST_NODES).astype(int))]
    usable = np.isin(sample.signal, signals) & np.isfinite(y).all(axis=0) & np.isfinite(x[:_MOST_OUTPUTS]).all(axis=0)
    y, x, errors = y[:, usable], x[:_MOST_OUTPUTS, usable], errors[:_MOST_OUTPUTS]
    if usable.sum() < 10 * (len(y) + 10) or not (x.std(axis=1) > 0).all() or not (errors > 0).all():
        return
    errors = errors / x.var(axis=1)
    y, x = (
        (one - one.mean(axis=1, keepdims=True)) / np.where(one.std(axis=1) > 0, one.std(axis=1), 1)[:, None]
        for one in (y, x)
    )
    line = np.linalg.lstsq(y.T, x.T, rcond=1e-6)[0].T @ y
    columns = np.stack([np.ones_like(x), line, line, x], axis=-1).swapaxes(0, 1)
    entries, node = Entries(geometry.nodes[signals]), np.searchsorted(signals, sample.signal[usable])
    folds, sizes = near_folds(entries, _FOLDS), tuple(geometry.samples.values())
    places = dict(zip(geometry.samples, np.unravel_index(sample.place[usable], sizes), strict=True))
    gains = {}
    for dims in _candidates(geometry):
        group = np.unique([places[dim] for dim in dims], axis=1, return_inverse=True)[1].ravel()
        sums = np.zeros((group.max() + 1, len(signals), len(x), FIRST_TERM + 1, FIRST_TERM + 1))
        np.add.at(sums, (group, node), columns[..., :, None] * columns[..., None, :])
        quick = held_out(vague_rule(len(x), 0), sums, entries, folds)
        if quick.squares.sum() < _WORTH_A_LOOK * quick.shared_squares.sum():
            rule = RuleSearch(sums, entries, folds).best([columns_of(NEAR, 0)], [math.inf])
            gains[dims] = np.mean(held_out(rule, sums, entries, folds, recentre=True).mean() / errors)
    if gains and gains[best := min(gains, key=gains.__getitem__)] < _WORTH_SAYING:
        name = repr(best[0]) if len(best) == 1 else repr(list(best))
        warn(
            f"The samples differ along {' and '.join(map(repr, best))} in a way that lasts: on held-out data, a line "
            f"for each has {gains[best]:.2g} of this filter's squared error. Fit with groups={name}."
        )


def _candidates(geometry: Geometry) -> Iterator[tuple[str, ...]]:
    """The hours of a day are no groups, though they may differ."""
    series = geometry.clock is not None and (geometry.clock.dated or geometry.traits.spacing is not None)
    dims = tuple(dim for dim, size in geometry.samples.items() if size > 1 and not series)
    yield from ((dim,) for dim in dims)
    yield from [dims] * (len(dims) > 1)
