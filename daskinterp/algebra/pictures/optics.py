"""How y's pixels relate to x's: their common units, and the noise at each level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskinterp.arrays import Array

#: The blurs that are tried as a guess at x, and that over which the guard looks for a surprise.
TRIED_SIGMAS, GUARD_SIGMA = (0.5, 0.7, 1.0, 1.4, 2.0), 1.5
_LEVELS = 8
# In standard deviations of x. With less noise than this, a guide would not fit in 16 bits.
_LEAST_NOISE = 0.004
_TABLE_SIZE, _TABLE_END = 2**15, 8000


@dataclass(frozen=True, eq=False)
class Optics:
    """In *common units* each channel of x has unit variance, and y is x plus noise."""

    y_line: Array  # (2, channel): the offset and the spread that take y to common units
    x_line: Array
    mix: Array  # (channel): the shares of one grey picture, in which motion is found
    sigma: Array  # (): of the guide's blur
    levels: Array  # of the grey picture, and the guide's noise at each
    noise: Array
    guard_levels: Array  # (channel, level), and how far the blurred y strays from x at each
    guard_noise: Array

    @cached_property
    def guide_table(self) -> tuple[float, float, Array]:
        """The lowest level, the entries for each unit of level, and the entries: a scale on which noise is even."""
        from daskinterp.algebra.pictures.vectors import GUIDE_UNIT

        room = 3 * max(float(np.ptp(self.levels)), 3.0)
        levels = np.linspace(self.levels[0] - room, self.levels[-1] + 2 * room, _TABLE_SIZE)
        step = levels[1] - levels[0]
        table = np.cumsum(GUIDE_UNIT * step / np.interp(levels, self.levels, self.noise))
        table -= np.interp(0, levels, table)
        # Squeezed toward the ends, where very bright pixels would otherwise all be alike.
        return levels[0], 1 / step, np.round(_TABLE_END * table / np.hypot(table, _TABLE_END)).astype(np.int16)


def common_units(y: Array, x: Array) -> tuple[Array, Array, Array] | None:
    """`y_line`, `x_line` and `mix`, from a (channel, sample) of each. None if some channel of y says nothing of x's."""
    both = ~np.isnan(y + x).any(axis=0)
    if both.sum() < 8 * _LEVELS:
        return None
    y, x = y[:, both], x[:, both]
    x_line = np.array([x.mean(axis=1), x.std(axis=1)])
    if not (x_line[1] > 1e-12 * abs(x_line[0])).all():
        return None
    y_line = np.array([y.mean(axis=1), ((y - y.mean(axis=1, keepdims=True)) * in_units(x, x_line)).mean(axis=1)])
    if not (abs(y_line[1]) > 0.05 * y.std(axis=1)).all():
        return None
    precision = 1 / np.maximum((in_units(y, y_line) - in_units(x, x_line)).var(axis=1), _LEAST_NOISE**2)
    return y_line, x_line, (precision / precision.sum()).astype(np.float32)


def in_units(values: Array, line: Array) -> Array:
    return (values - line[0, :, None]) / line[1, :, None]


def guide_sigma(blurred_y: list[Array], x: Array) -> float:
    """Less than the blur that guesses x best, which would hide the detail that shows the motion."""
    best = TRIED_SIGMAS[int(np.argmin([np.nanmean((one - x) ** 2) for one in blurred_y]))]
    return round(0.84 * best**0.5, 2)


def noise_by_level(y: Array, x: Array, with_tails: bool = False) -> tuple[Array, Array]:
    """Levels of x, and the root mean square of y - x at each. `with_tails` makes room for rare, large ones."""
    known = np.flatnonzero(~np.isnan(y - x))
    parts = np.array_split(known[np.argsort(x[known], kind="stable")], _LEVELS)
    levels = np.array([x[part].mean() for part in parts]) + 1e-6 * np.arange(_LEVELS)
    noise = np.maximum([np.sqrt(np.mean((y - x)[part] ** 2)) for part in parts], _LEAST_NOISE)
    if with_tails:
        noise *= max(1, np.quantile(abs(y - x)[known] / np.interp(x[known], levels, noise), 0.999) / 3.3)
    # In single precision, so that rounding in how the data were cut up cannot move a pixel to another class.
    return levels.astype(np.float32), noise.astype(np.float32)
