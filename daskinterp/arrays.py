"""The array types that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

#: Positions of signals, flat over the alpha dimensions in stored order.
Rows: TypeAlias = npt.NDArray[np.intp]

#: A rectangle of samples: one slice, with a start and a stop, for each sample dimension.
Box: TypeAlias = tuple[slice, ...]


def distinct(*parts: Rows) -> Rows:
    """Sorted, without repeats. On rows that are nearly in order this is many times quicker than np.unique."""
    rows = np.sort(np.concatenate(parts, axis=None), kind="stable")
    return rows[np.diff(rows, prepend=-1) > 0]


def section_edges(size: int, sections: int) -> list[int]:
    """Where a run of samples is cut into sections, with both its ends."""
    return np.linspace(0, size, sections + 1).astype(int).tolist()
