"""report.html: one offline page about a run."""

import base64
import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from typing import Any, TypeVar
from warnings import catch_warnings, filterwarnings

import jinja2
import xarray as xr

from daskinterp.errors import InputError, warn
from daskinterp.model.model import Model
from daskinterp.report import tables
from daskinterp.report.caveats import caveats
from daskinterp.report.error_curves import ErrorCurves
from daskinterp.report.excerpts import Comparison
from daskinterp.report.pictures import error_picture, group_picture, signal_pictures
from daskinterp.report.table_section import agreement_tables, pairs_picture, record_picture
from daskinterp.scores.pairs import Pairs
from daskinterp.signals.signal_set import SignalSet
from daskinterp.storage.redaction import redact
from daskinterp.version import __version__

Drawn = TypeVar("Drawn")


def render_report(
    *,
    title: str,
    model: Model,
    observed: xr.DataArray,
    reference: xr.DataArray,
    estimate: xr.DataArray,
    errors: xr.Dataset,
    band: tuple[xr.DataArray, xr.DataArray] | None = None,
    untested: xr.DataArray | None = None,
    pairs: Pairs | None = None,
    metrics: Mapping[str, Any],
    seconds: Mapping[str, float],
    warnings: Sequence[str],
) -> str:
    """The page, from errors.zarr, metrics.json, and a few small crops of the arrays."""
    layout, notices = model._parts.layout, list(warnings)
    curves = functools.cache(lambda: ErrorCurves.of(errors, layout.alpha))

    def comparison() -> Comparison:
        return Comparison(observed, estimate, reference, layout.alpha, layout.samples or None, model.nodes, band)

    signals = _attempt("signals", lambda: signal_pictures(comparison(), curves()), notices)
    along_alpha = _attempt("errors", lambda: error_picture(curves()), notices)
    record = scatter = None
    if pairs:
        y = SignalSet.wrap(observed, "y", layout.alpha, layout.samples, layout.group_dims)
        arrays = {"estimate": estimate, "reference": reference} | dict(
            zip(("lower", "upper"), band or (), strict=False)
        )
        arrays |= {} if untested is None else {"untested": untested}
        record = _attempt("whole record", lambda: record_picture(arrays, y, pairs), notices)
        scatter = _attempt("estimate against the reference", lambda: pairs_picture(pairs), notices)
    is_grid = len(layout.group_dims) > 1 and metrics["groups"]["count"] > tables.MOST_GROUPS
    group_map = _attempt("groups' errors", lambda: group_picture(errors), notices) if is_grid else None
    candidates, term_sets = tables.candidates(model)
    script = files("daskinterp.report").joinpath("wipe.js").read_text(encoding="utf-8")
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("daskinterp", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["number"] = tables.number
    return templates.get_template("page.html").render(
        title=title,
        version=__version__,
        arrays={"observed": observed, "reference": reference},
        alpha=", ".join(layout.alpha),
        units=layout.attrs.get("units"),
        metrics=metrics,
        warnings=notices,
        caveats=caveats(metrics),
        record=record,
        scatter=scatter,
        agreements=agreement_tables(metrics["table"]) if "table" in metrics else [],
        signals=signals,
        script=script if any(picture.wipe for picture in signals or ()) else None,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        similarities=tables.similarities(metrics),
        along_alpha=along_alpha,
        estimators=tables.estimators(metrics),
        components=tables.components(metrics),
        group_map=group_map,
        groups=None if is_grid else tables.groups(metrics),
        choices=tables.choices(model),
        candidates=candidates,
        term_sets=term_sets,
        missing=tables.missing(model),
        timings=tables.timings(seconds),
    )


def _attempt(what: str, draw: Callable[[], Drawn], notices: list[str]) -> Drawn | None:
    """The estimate is already written, so a figure that fails must not fail the run."""
    try:
        with catch_warnings():
            filterwarnings("ignore", "Glyph .* missing from")  # the tables have every name in full
            return draw()
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        notices.append(redact(f"The report has no plot of the {what}. {cause}"))
        warn(notices[-1])
        return None
