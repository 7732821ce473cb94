"""report.html: one offline page about a run."""

from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import xarray as xr

from daskinterp.model.description import facts
from daskinterp.model.model import Model


def render_report(
    *,
    title: str,
    model: Model,
    observed: xr.DataArray,
    reference: xr.DataArray,
    estimate: xr.DataArray,
    errors: xr.Dataset,
    metrics: Mapping[str, Any],
    seconds: Mapping[str, float],
    warnings: Sequence[str],
) -> str:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("daskinterp", "report"), autoescape=True)
    figures = {name: metrics[name] for name in ("score", "held_out_mse", "node_mse", "expected_mse")}
    return templates.get_template("page.html").render(
        title=title, tables=[figures, facts(model._parts), seconds], warnings=warnings
    )
