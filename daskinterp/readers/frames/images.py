"""An image file as one frame."""

import numpy as np

from daskinterp.errors import import_extra
from daskinterp.readers.frames.frame import PICTURE_DIMS, Frame, Frames
from daskinterp.storage.locations import Location


def image_frames(file: Location, grey: bool) -> Frames:
    images, operations = import_extra("PIL.Image", "images"), import_extra("PIL.ImageOps", "images")
    with file.fs.open(file.path) as stream, images.open(stream) as stored:
        image = operations.exif_transpose(stored)
        if image.mode in ("1", "LA"):
            image = image.convert("L")
        elif image.mode not in ("L", "I", "F") and not image.mode.startswith("I;"):
            image = image.convert("RGB")
        values = np.asarray(image)
    yield Frame(values, PICTURE_DIMS[: values.ndim], file)
