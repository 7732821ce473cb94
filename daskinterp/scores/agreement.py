"""How a calibrated sensor agrees with its reference, in the figures of the field, beside the US EPA's targets.

The targets are those for base testing in the EPA's performance testing protocols for PM2.5 and for ozone air
sensors (2021), as its sensortoolkit library gives them.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from daskinterp.arrays import Array
from daskinterp.scores.pairs import Pairs

_FEWEST_PAIRS, _COMPLETE = 3, 0.75
# At 25 degrees Celsius and one atmosphere.
_OZONE_MICROGRAMS_A_PPB = 1.96


class Targets(NamedTuple):
    pollutant: str
    names: str  # a pattern for what its column may be called
    hours: int  # over which the values are averaged first
    unit: str
    slope: float  # from 1
    intercept: float
    r2: float
    rmse: float
    nrmse: float | None  # which will do in place of the RMSE


EPA = (
    Targets("PM2.5", r"pm ?_?2[._,p ]?5(?!\d)", 24, "µg/m³", 0.35, 5, 0.7, 7, 0.3),
    Targets("ozone", r"(?<![a-z])(o3|ozone?)(?![a-z\d])", 1, "ppb", 0.2, 5, 0.8, 5, None),
)


def table_figures(pairs: Pairs) -> dict[str, Any]:
    """The `table` section of metrics.json."""
    targets = []
    for at, name in enumerate(pairs.names):
        values = np.array([pairs.reference[at], pairs.before[at], pairs.after[at]])
        # Before and after are judged on the same steps.
        values[:, ~np.isfinite(values[: 2 + np.isfinite(values[2]).any()]).all(axis=0)] = np.nan
        own = {"name": name, "units": pairs.units[at], "sensor": pairs.sensors[at], **_before_and_after(values)}
        targets.append(own | _against_epa(name, pairs.units[at], values, pairs))
    return {"source": pairs.source, "targets": targets}


def agreement(reference: Array, values: Array) -> dict[str, float] | None:
    """The line is that of the values on the reference."""
    both = np.isfinite(reference + values)
    x, y = reference[both], values[both]
    if len(x) < _FEWEST_PAIRS or not np.ptp(x):
        return None
    (of_x, cross), (_, of_y) = np.cov(x, y)
    slope = cross / of_x
    figures = {
        "rmse": np.sqrt(np.mean((y - x) ** 2)),
        "bias": np.mean(y - x),
        "slope": slope,
        "intercept": y.mean() - slope * x.mean(),
        "r2": slope * cross / of_y if of_y else 0,
        "reference_mean": x.mean(),
    }
    return {"count": len(x)} | {key: float(value) for key, value in figures.items()}


def _before_and_after(values: Array) -> dict[str, Any]:
    return {"before": agreement(values[0], values[1]), "after": agreement(values[0], values[2])}


def _against_epa(name: str, units: str, values: Array, pairs: Pairs) -> dict[str, Any]:
    targets = next((one for one in EPA if re.search(one.names, name, re.IGNORECASE)), None)
    if targets is None or (period := np.timedelta64(targets.hours, "h")) % pairs.step:
        return {}
    plain = re.sub(r"[µμ]", "u", units.lower())
    factors = (
        {"ppb": 1, "ppm": 1000, "ug": 1 / _OZONE_MICROGRAMS_A_PPB} if targets.unit == "ppb" else {"ug": 1, "mg": 1000}
    )
    if (factor := next((by for start, by in factors.items() if plain.startswith(start)), None if units else 1)) is None:
        return {}
    starts = np.flatnonzero(np.diff((pairs.times - np.datetime64(0, "D")) // period, prepend=-1))
    counts = np.add.reduceat(np.isfinite(values), starts, axis=-1, dtype=int)
    means = np.add.reduceat(np.nan_to_num(values), starts, axis=-1) / np.where(
        counts >= _COMPLETE * (period // pairs.step), counts, np.nan
    )
    figures = _before_and_after(factor * means)
    for one in filter(None, figures.values()):
        small = one["rmse"] <= max(targets.rmse, (targets.nrmse or 0) * one["reference_mean"])
        one["meets"] = {
            "rmse": small,
            "slope": abs(one["slope"] - 1) <= targets.slope,
            "intercept": abs(one["intercept"]) <= targets.intercept,
            "r2": one["r2"] >= targets.r2,
        }
    return {"epa": {key: value for key, value in targets._asdict().items() if key != "names"} | figures}
