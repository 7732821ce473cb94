"""What every reader of frames yields."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from daskinterp.storage.locations import Location

PICTURE_DIMS = ("row", "column", "channel")


class Frame(NamedTuple):
    values: np.ndarray
    dims: tuple[str, ...]
    file: Location


Frames = Generator[Frame, None, None]
