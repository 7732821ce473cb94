"""Whether the sensors and the reference are in step, judged by their rank correlation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from daskinterp.readers.tables.timestamps import HOUR, show_duration

# No two zones lie further apart than this, bar a few islands.
_FURTHEST, _FEWEST_STEPS_TRIED = 15 * HOUR, 2
_FEWEST_PAIRS, _RELATED, _LEFT_UNEXPLAINED, _STANDARD_ERRORS = 8, 0.5, 0.95, 1.0


class Lag(NamedTuple):
    """Moving the reference `steps` later takes the correlation of these columns from `now` to `best`."""

    steps: int
    sensor: int
    target: int
    now: float
    best: float

    def message(self, sensor: str, target: str, step: int) -> str:
        by, way = show_duration(abs(self.steps) * step), "later" if self.steps > 0 else "earlier"
        causes = {
            -1: "its times mark the end of each period (--stamps end), or a zone is wrong",
            1: "a zone is wrong, or the sensors' times mark the end of each period",
        }
        return (
            f"The two sides seem out of step: {sensor!r} and the reference's {target!r} agree best with the reference "
            f"moved {by} {way}, where their correlation goes from {self.now:.2f} to {self.best:.2f}. That happens when "
            f"{causes.get(self.steps, 'a zone is wrong')}. If neither side's --zone or --stamps explains it, give the "
            f"reference --shift {'-' * (self.steps < 0)}{by}."
        )


def find_lag(y: np.ndarray, x: np.ndarray, step: int) -> Lag | None:
    """Both are (column, step). It is judged on the pair of columns that agree best at any lag."""
    reach = min(max(_FURTHEST // step, _FEWEST_STEPS_TRIED), x.shape[1] - 1)
    best, found = _RELATED, None
    for target, reference in enumerate(map(_ranks, x)):
        for sensor, own in enumerate(map(_ranks, y)):
            correlations, pairs = _correlations(own, reference, reach)
            if abs(correlations[at := int(abs(correlations).argmax())]) > best:
                best, count = abs(correlations[at]), pairs[at]
                found = Lag(at - reach, sensor, target, correlations[reach], correlations[at])
    if found is None or 1 - best**2 >= _LEFT_UNEXPLAINED * (1 - found.now**2) - 1e-9:
        return None
    gain = np.arctanh(min(best, 1 - 1e-12)) - np.arctanh(min(abs(found.now), 1 - 1e-12))
    # The best of many lags gains a little by chance.
    return found if gain * np.sqrt(count - 3) > _STANDARD_ERRORS * (1 if abs(found.steps) == 1 else 3) else None


def _ranks(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank().to_numpy() / len(values)


def _correlations(y: np.ndarray, x: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """With x moved from `reach` steps earlier to as many later; and the pairs that each rests on."""
    has_y, has_x, y, x = 1.0 * ~np.isnan(y), 1.0 * ~np.isnan(x), np.nan_to_num(y), np.nan_to_num(x)

    def summed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        size = 2 * len(x)
        circular = np.fft.irfft(np.fft.rfft(one, size) * np.fft.rfft(other, size).conj(), size)
        return circular[np.arange(-reach, reach + 1)]

    pairs = summed(has_y, has_x).round()
    count, of_y, of_x = np.maximum(pairs, 1), summed(y, has_x), summed(has_y, x)
    spreads = (summed(y * y, has_x) - of_y**2 / count) * (summed(has_y, x * x) - of_x**2 / count)
    enough = (pairs >= max(_FEWEST_PAIRS, pairs.max() / 2)) & (spreads > 1e-12)
    return (summed(y, x) - of_y * of_x / count) / np.sqrt(np.where(enough, spreads, np.inf)), pairs
