"""What a reader must know before trusting an estimate, in words. The terminal and the page both show these."""

import math
from collections.abc import Mapping
from typing import Any

_ROUNDING_VARIANCE = 1 / 12
_AT_ODDS = 1.3
_REASONS = {
    "no_observation": "y has no value",
    "missing_component": "y lacks a component that this filter cannot do without",
    "before_first_node": "a causal filter has no reference yet",
    "no_reference": "a component of x has no reference at any node",
}


def caveats(metrics: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each is a few words, and then what they mean. Metrics of an earlier release have none."""
    counted, found = metrics.get("estimate"), list[tuple[str, str]]()
    if not counted:
        return []
    found += _at_odds(metrics) if "pictures" in metrics else []
    if counted["untested"] is not None:
        meaning = (
            "It lies further from the nodes than validation reached, or its y is stuck or unlike any at the nodes."
        )
        meaning += " The stated error is a guess there."
        found.append(
            (f"{percent(counted['untested'])} of the estimate is untested.", meaning * bool(counted["untested"]))
        )
    if (interval := metrics.get("interval")) and interval["held_out_coverage"] is not None:
        inside, level = percent(interval["held_out_coverage"]), f"{100 * interval['level']:g}%"
        found.append((f"{inside} of the held-out references lie inside the {level} interval.", ""))
    if counted["missing"]:
        why = (
            f"{percent(share)} where {_REASONS[reason]}"
            for reason, share in counted["missing_because"].items()
            if share
        )
        found.append((f"{percent(counted['missing'])} of the estimate is missing:", "; ".join(why) + "."))
    if counted["filled"]:
        found.append(
            (f"{percent(counted['filled'])} of the samples lack a sensor.", "They are estimated from the others.")
        )
    if wild := counted["wild_values"] + metrics["missing"]["wild_reference"]:
        where = f"{counted['wild_values']:,} in y, and {metrics['missing']['wild_reference']:,} in x at the nodes."
        found.append((f"{wild:,} wild value{'s were' if wild > 1 else ' was'} set aside:", where))
    found += _rounding(counted["stored"], metrics["expected_mse"]) if "stored" in counted else []
    return [(lead[0].upper() + lead[1:], meaning) for lead, meaning in found]


def _at_odds(metrics: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A filter fits its own nodes best, unless the guard finds that they show something else than y does."""
    rounding = _ROUNDING_VARIANCE * ("stored" in metrics["estimate"])
    if (metrics["node_mse"] or 0) <= _AT_ODDS * ((metrics["expected_mse"] or math.inf) + rounding):
        return []
    meaning = (
        "The clean frames may not show what their noisy ones do. Check `at`, which counts from 0, and the order of "
        "the channels."
    )
    return [("The error at the nodes is larger than the stated one.", meaning)]


def _rounding(stored: Mapping[str, Any], expected_mse: float | None) -> list[tuple[str, str]]:
    (least, most), dtype = stored["range"], stored["dtype"]
    found = [(f"The estimate is rounded to {dtype}, and nothing was clipped.", "")]
    if stored["clipped"]:
        where = f"{stored['clipped_low']:,} value(s) below {least:,}, and {stored['clipped_high']:,} above {most:,}."
        found = [(f"Rounding to {dtype} clipped {percent(stored['clipped'])} of the estimate:", where)]
    if expected_mse is not None and expected_mse < _ROUNDING_VARIANCE:
        meaning = "The expected error leaves that out, and all that is fainter than half a unit is lost. Store float32."
        found.append(("Rounding can err by more than the filter does.", meaning))
    if stored["missing_values"]:
        meaning = "The variable flag of estimate.zarr marks them, and the scores leave them out."
        found.append((f"{stored['missing_values']:,} missing value(s) became {stored['missing_became']}.", meaning))
    return found


def percent(share: float) -> str:
    """Never rounded to all or nothing."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{100 * share:.{int(not 0.1 <= share <= 0.99)}f}%".replace(".0%", "%")
