"""The report's tables, as text."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from daskinterp.errors import listing
from daskinterp.model.description import facts
from daskinterp.model.model import Model

_MOST_COMPONENTS, _MOST_CANDIDATES, _MOST_NAMES = 12, 8, 24
MOST_GROUPS = 100
_ERRORS = {"held_out_mse": "held out", "expected_mse": "expected", "node_mse": "at the nodes"}


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


def number(value: Any) -> str:
    if value is None or math.isnan(value):
        return "\N{EN DASH}"
    if math.isinf(value):
        return "∞"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def estimators(metrics: Mapping[str, Any]) -> Table:
    columns = {"score": "score", **_ERRORS}
    rows = {"daskinterp": metrics, **metrics["baselines"]}
    return Table(
        ["", *columns.values()],
        [[name, *(number(figures[key]) for key in columns)] for name, figures in rows.items()],
    )


def similarities(metrics: Mapping[str, Any]) -> Table | None:
    """None unless the metrics have held-out figures for pictures."""
    if "pictures" not in metrics or not metrics["held_out_signals"] or not metrics["pictures"]["data_range"]:
        return None
    pictures = metrics["pictures"]
    errors = {"daskinterp": metrics, **metrics["baselines"]}
    rows = []
    for name, figures in {"daskinterp": pictures, **pictures["baselines"]}.items():
        # JSON has no infinity.
        psnr = math.inf if errors[name]["held_out_mse"] == 0 else figures["held_out_psnr"]
        rows.append([name, _fixed(psnr, 2), _fixed(figures["held_out_ssim"], 3)])
    source = (
        "that of 8 bits" if pictures["data_range_from"] == "type" else "from the least reference value to the largest"
    )
    note = f"Both use a data range of {pictures['data_range']:,.6g}, {source}."
    return Table(["", "held-out PSNR (dB)", "held-out SSIM"], rows, note)


def components(metrics: Mapping[str, Any]) -> Table | None:
    """None for a single component, which the summary already shows."""
    found, note = metrics["components"], ""
    if len(found) < 2:
        return None
    if len(found) > _MOST_COMPONENTS:
        note = f"The {_MOST_COMPONENTS} of {len(found):,} with the largest error for their variance. "
        note += "metrics.json has them all."
        found = sorted(found, key=_relative_error, reverse=True)[:_MOST_COMPONENTS]
    columns = {**_ERRORS, "variance": "variance of x"}
    return Table(
        ["component", *columns.values()],
        [[one["name"], *(number(one[key]) for key in columns)] for one in found],
        note,
    )


def groups(metrics: Mapping[str, Any]) -> Table | None:
    if "groups" not in metrics:
        return None
    found, count, note = metrics["groups"].get("each", []), metrics["groups"]["count"], ""
    if count > MOST_GROUPS:
        found = sorted(found, key=lambda one: one["held_out_mse"] or one["expected_mse"] or 0, reverse=True)[
            :MOST_GROUPS
        ]
        note = f"The {MOST_GROUPS} with the largest error. " * bool(found) + f"errors.zarr has all {count:,}."
    rows = [[one["name"], number(one["held_out_mse"]), number(one["expected_mse"])] for one in found]
    return Table([" / ".join(metrics["groups"]["dims"]), "held out", "expected"], rows, note)


def choices(model: Model) -> dict[str, str]:
    """The model's own description, less what has a section to itself."""
    return {
        name: text for name, text in facts(model._parts).items() if not name.startswith(("left out", "expected RMS"))
    }


def candidates(model: Model) -> tuple[Table, list[str]]:
    """The best that were tried, and the sets of terms that their rows name by letter."""
    tried = model.candidates
    best = tried.head(_MOST_CANDIDATES).dropna(axis="columns", how="all")
    best = best[sorted(best.columns, key=lambda name: name not in ("solver", "score", "share"))]
    sets = list(dict.fromkeys(best["terms"]))
    best = best.assign(terms=[chr(ord("A") + sets.index(terms)) for terms in best["terms"]])
    rows = [[number(cell) if isinstance(cell, Real) else str(cell) for cell in row] for row in best.values]
    note = f"The best {len(best)} of {len(tried):,}. " * (len(best) < len(tried))
    return Table(list(best.columns), rows, note), sets


def missing(model: Model) -> dict[str, str]:
    """Empty if nothing was left out."""
    left = model.missing
    names = {
        "nodes": left.nodes,
        "components of y": left.observed_components,
        "components of x": left.reference_components,
    }
    found = {what: listing(items, _MOST_NAMES) for what, items in names.items() if items}
    if left.samples:
        share = 100 * left.samples / left.out_of
        return {"samples at the nodes": f"{left.samples:,} of {left.out_of:,} ({share:.3g}%)", **found}
    return found


def timings(seconds: Mapping[str, float]) -> list[tuple[str, str, float]]:
    """Each stage, its time, and that as a percentage of the longest. The report's own is not known yet."""
    stages = {stage: time for stage, time in seconds.items() if stage != "report"}
    longest = max(stages.values(), default=0) or 1
    return [(stage, _duration(time), round(100 * time / longest, 1)) for stage, time in stages.items()]


def _fixed(value: float | None, decimals: int) -> str:
    return number(value) if value is None or math.isinf(value) else f"{value:.{decimals}f}"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _relative_error(component: Mapping[str, Any]) -> float:
    error = component["held_out_mse"] or component["expected_mse"] or 0
    return error / component["variance"] if component["variance"] else 0
