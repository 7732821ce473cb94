"""Frames laid over each other, for the page's slider to wipe between."""

import io
import itertools
from dataclasses import dataclass

from matplotlib.image import imsave

from daskinterp.report.excerpts import Excerpt
from daskinterp.report.signal_plot import coloured_frames
from daskinterp.report.style import data_url


@dataclass(frozen=True)
class Wipe:
    layers: dict[str, str]  # data URLs, with one pixel for each value
    rows: int
    columns: int
    note: str

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """What may lie to the left and to the right. The first is shown at the start."""
        return sorted(itertools.combinations(self.layers, 2), key=lambda pair: "estimate" not in pair)


def wipe_of(excerpt: Excerpt) -> Wipe:
    layers, note = {}, ""
    for name, frame in coloured_frames(excerpt).items():
        buffer = io.BytesIO()
        imsave(buffer, frame.pixels, format="png", origin="upper")
        layers[name] = data_url(buffer.getvalue())
        if frame.own_scale:
            note = "The observed picture has a scale of its own."
    rows, columns = excerpt.estimate.shape[1:]
    return Wipe(layers, rows, columns, note)
