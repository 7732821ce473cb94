"""A TIFF's pixel size and frame interval, from OME's XML, ImageJ's description or the plain tags."""

from typing import Any
from xml.etree import ElementTree

from daskinterp.readers.calibration import Calibration, Step, known_steps

_TAG_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}


def tiff_calibration(tiff: Any) -> Calibration:
    series = tiff.series[0]
    steps = _ome_steps(tiff.ome_metadata) if tiff.is_ome else _tag_steps(series.keyframe, tiff.imagej_metadata)
    by_slice = series.axes[0] == "Z" and "T" not in series.axes
    ome = "tiff" if tiff.is_ome else None
    return Calibration(series.axes, "Z" if by_slice else "T", steps, rgb="S" in series.axes, ome=ome)


def _ome_steps(xml: str) -> dict[str, Step]:
    pixels = ElementTree.fromstring(xml).find(".//{*}Pixels")
    if pixels is None:
        return {}
    sizes = {axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um")) for axis in "ZYX"}
    return known_steps(T=(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")), **sizes)


def _tag_steps(page: Any, imagej: dict[str, Any] | None) -> dict[str, Step]:
    imagej, sizes = imagej or {}, {}
    unit = imagej.get("unit") or _TAG_UNITS.get(page.resolutionunit)
    for axis in "YX":
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 1))
        if pixels and (pixels != length or (unit and "ResolutionUnit" in page.tags)):
            sizes[axis] = length / pixels, imagej.get(f"{axis.lower()}unit", unit)
    interval = imagej.get("finterval"), imagej.get("tunit", "s")
    if not interval[0] and imagej.get("fps"):
        interval = 1 / imagej["fps"], "s"
    return known_steps(T=interval, Z=(imagej.get("spacing"), imagej.get("zunit", unit)), **sizes)
