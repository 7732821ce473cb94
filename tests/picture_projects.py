"""A small noisy film, and a pipeline that names its files."""

import numpy as np
import yaml

from tests.projects import Project

AT = [1, 4, 8]
SETTINGS = {
    "observed": "noisy.tif",
    "reference": {"path": "clean.tif", "at": AT},
    "filter": {"method": "pooled"},
    "cluster": {"kind": "threads", "threads": 1, "memory": "2GiB"},
    "output": "out",
}


def film(*inner, dtype="uint16", frames=10, size=(16, 24)):
    """Noisy and clean frames, (frame, *inner, row, column), in which no two planes are alike."""
    rows, columns = np.indices(size)
    phases = np.arange(frames * np.prod(inner, dtype=int)).reshape(frames, *inner, 1, 1)
    clean = 120 + 80 * np.sin(rows / 5 + columns / 7 + 0.7 * phases)
    noisy = clean + np.random.default_rng(0).normal(0, 2, clean.shape) + 8
    return noisy.round().astype(dtype), clean.round().astype(dtype)


def project_of(folder, **settings):
    project = Project(folder)
    project.file.write_text(yaml.safe_dump(SETTINGS))
    return project.set(**settings)


def array_project(folder, y, x, **settings):
    np.save(folder / "y.npy", y)
    np.save(folder / "x.npy", x)
    return project_of(folder, **{"observed": "y.npy", "reference": {"path": "x.npy", "at": AT}} | settings)


def write_video(path, frames, rate):
    import av

    with av.open(path, "w") as container:
        stream = container.add_stream("libx264", rate=rate, options={"crf": "5"})
        stream.height, stream.width = frames.shape[1:3]
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), "rgb24")))
        container.mux(stream.encode())


def write_ome_zarr(path, values, axes, version, scale=None, units=None):
    """Two levels, by a writer that shares no code with the package."""
    import zarr

    kinds = {"t": "time", "c": "channel"}
    listed = [{"name": axis, "type": kinds.get(axis, "space")} for axis in axes]
    for axis in listed:
        axis |= {"unit": units[axis["name"]]} if axis["name"] in (units or {}) else {}
    sizes = np.array([(scale or {}).get(axis, 1.0) for axis in axes])
    levels = {"s0": sizes, "s1": sizes * [2 if axis in "yx" else 1 for axis in axes]}
    datasets = [
        {"path": name, "coordinateTransformations": [{"type": "scale", "scale": size.tolist()}]}
        for name, size in levels.items()
    ]
    image = {"axes": listed, "datasets": datasets}
    old = version == "0.4"
    attributes = (
        {"multiscales": [image | {"version": version}]}
        if old
        else {"ome": {"version": version, "multiscales": [image]}}
    )
    group = zarr.create_group(path, zarr_format=2 if old else 3, attributes=attributes)
    for name, level in zip(levels, (values, values[..., ::2, ::2]), strict=True):
        names = {} if old else {"dimension_names": list(axes)}
        group.create_array(name, data=level, chunks=(2, *level.shape[1:]), **names)
