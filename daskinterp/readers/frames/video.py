"""The frames of a video."""

from daskinterp.errors import InputError, import_extra, warn
from daskinterp.readers.frames.frame import PICTURE_DIMS, Frame, Frames
from daskinterp.storage.locations import Location


def video_frames(file: Location, grey: bool) -> Frames:
    av = import_extra("av", "video")
    with file.fs.open(file.path) as stream, av.open(stream, mode="r") as container:
        if not container.streams.video:
            raise InputError(f"{file} has no video stream. Check the path.")
        video, count = container.streams.video[0], 0
        for frame in container.decode(video):
            values = frame.to_ndarray(format="gray" if grey else "rgb24")
            count += 1
            yield Frame(values, PICTURE_DIMS[: values.ndim], file)
        if count < video.frames:
            warn(f"{file} declares {video.frames} frames, but only {count} decode. It may be cut short.")
