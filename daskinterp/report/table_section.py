"""What a table's report opens with."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.report.pictures import Picture, both_widths
from daskinterp.report.table_plots import Series, draw_pairs, draw_series
from daskinterp.report.tables import Table, number
from daskinterp.scores.pairs import Pairs
from daskinterp.signals.signal_set import SignalSet

_MOST_TARGETS = 4
_FIGURES = {"rmse": "RMSE", "bias": "bias", "slope": "slope", "intercept": "intercept", "r2": "R²"}


def record_picture(arrays: dict[str, xr.DataArray], y: SignalSet, pairs: Pairs) -> Picture:
    """Of a fleet it shows two devices, picked by a rule so that they cannot flatter."""
    estimate, series = arrays["estimate"], []
    outputs = {dim: size for dim, size in estimate.sizes.items() if dim not in y.alpha_dims + y.sample_dims}
    for at in range(min(len(pairs.names), _MOST_TARGETS)):
        target = dict(zip(map(str, outputs), map(int, np.unravel_index(at, tuple(outputs.values()))), strict=True))
        for device, why in _devices(pairs, at).items() if y.group_dims else [(0, "")]:
            named = f", {y.array[y.group_dims[0]].values[device]}{why}" if y.group_dims else ""
            series.append(
                Series.of(
                    arrays, y, target | dict.fromkeys(y.group_dims, device), pairs.names[at] + named, pairs.units[at]
                )
            )
    each = str(pd.Timedelta(series[0].each).round("s").to_pytimedelta()).removesuffix(", 0:00:00")
    return both_widths(
        partial(draw_series, series), note=f"Each point is a mean over {each}." * bool(series[0].each > pairs.step)
    )


def pairs_picture(pairs: Pairs) -> Picture:
    return both_widths(partial(draw_pairs, pairs, range(min(len(pairs.names), _MOST_TARGETS))))


def agreement_tables(figures: Mapping[str, Any]) -> list[tuple[str, Table]]:
    """Each under its heading."""
    found = []
    for target in figures["targets"]:
        if not (counted := target["after"] or target["before"]):
            continue
        unit = f", in {target['units']}" * bool(target["units"])
        note = (
            f"On {counted['count']:,} steps. Bias is the mean of the value less the reference, and the line is that "
            "of the value on the reference."
        )
        found.append(
            (f"{target['name']}{unit}", Table(["", *_FIGURES.values()], _rows(target, target["sensor"]), note))
        )
        if (epa := target.get("epa")) and (counted := epa["after"] or epa["before"]):
            relative = f" or {epa['nrmse']:.0%} of the mean" if epa["nrmse"] else ""
            wanted = [
                f"≤ {epa['rmse']:g}{relative}",
                "",
                f"1 ± {epa['slope']:g}",
                f"0 ± {epa['intercept']:g}",
                f"≥ {epa['r2']:g}",
            ]
            note = (
                f"On {counted['count']:,} means over {epa['hours']} hour{'s' * (epa['hours'] > 1)}, each at "
                "least 75% complete. "
                + f"The reference is taken to be in {epa['unit']}. " * (not target["units"])
                + "The EPA's full test asks for more than these figures, so this is a guide, and no certificate."
            )
            rows = [*_rows(epa, target["sensor"]), ["EPA target", *wanted]]
            found.append(
                (
                    f"Beside the US EPA's targets for {epa['pollutant']}, in {epa['unit']}",
                    Table(["", *_FIGURES.values()], rows, note),
                )
            )
    return found


def _rows(figures: Mapping[str, Any], sensor: str) -> list[list[str]]:
    marks = {True: " ✓", False: " ✗", None: ""}
    labelled = {f"before: {sensor}": figures["before"], "after": figures["after"]}
    return [
        [label, *(number(own[key]) + marks[own.get("meets", {}).get(key)] for key in _FIGURES)]
        for label, own in labelled.items()
        if own
    ]


def _devices(pairs: Pairs, at: int) -> dict[int, str]:
    errors = np.ma.masked_invalid((pairs.after[at] - pairs.reference[at]) ** 2).mean(axis=1)
    ranked = np.ma.argsort(errors)[: errors.count()].tolist()
    if len(ranked) < 2:
        return {next(iter(ranked), 0): ""}
    return {ranked[(len(ranked) - 1) // 2]: ": the median error", ranked[-1]: ": the largest error"}
