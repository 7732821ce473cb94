"""The commands that run a pipeline, whole or up to one stage."""

from pathlib import Path
from typing import Annotated, Any

import typer

from daskinterp.cli.common import AllowImport, AsJson, PipelineFile, open_pipeline, show, table
from daskinterp.errors import listing
from daskinterp.report.caveats import caveats


def run(pipeline: PipelineFile, as_json: AsJson = False, allow_import: AllowImport = False) -> None:
    """Choose the net, fit, apply, evaluate and report. Run again, it does only what is missing."""
    run_until("report", pipeline, as_json, allow_import)


def select(
    pipeline: PipelineFile,
    count: Annotated[int, typer.Option("--next", min=0, help="How many new references to suggest.")] = 1,
    space: Annotated[str | None, typer.Option(help="For the suggestions: alpha, signal or lipschitz.")] = None,
    as_json: AsJson = False,
    allow_import: AllowImport = False,
) -> None:
    """Choose the net among the references that exist, and say where to measure next."""
    data = open_pipeline(pipeline, allow_import)
    from daskinterp.cli.bars import showing_progress
    from daskinterp.pipeline.running import select_and_suggest

    with showing_progress() as progress:
        result = select_and_suggest(data, count, space, progress)
    show(result, as_json, _selection_lines)


def fit(pipeline: PipelineFile, as_json: AsJson = False, allow_import: AllowImport = False) -> None:
    """Run the pipeline as far as model.zarr."""
    run_until("fit", pipeline, as_json, allow_import)


def apply(pipeline: PipelineFile, as_json: AsJson = False, allow_import: AllowImport = False) -> None:
    """Run the pipeline as far as estimate.zarr and its exports."""
    run_until("apply", pipeline, as_json, allow_import)


def evaluate(pipeline: PipelineFile, as_json: AsJson = False, allow_import: AllowImport = False) -> None:
    """Run the pipeline as far as metrics.json."""
    run_until("evaluate", pipeline, as_json, allow_import)


def report(pipeline: PipelineFile, as_json: AsJson = False, allow_import: AllowImport = False) -> None:
    """Run the pipeline as far as report.html."""
    run_until("report", pipeline, as_json, allow_import)


def run_until(stage: str, pipeline: Path, as_json: bool, allow_import: bool) -> None:
    data = open_pipeline(pipeline, allow_import)
    from daskinterp.cli.bars import showing_progress
    from daskinterp.pipeline.running import run_stages

    with showing_progress() as progress:
        result = run_stages(data, stage, progress)
    show(result, as_json, _result_lines)


def _net_line(net: dict[str, Any]) -> str:
    radius = "" if net["epsilon"] is None else f" (epsilon {net['epsilon']:.4g} in {net['space']} space)"
    return f"{len(net['nodes'])} nodes{radius}: {listing(net['nodes'])}"


def _result_lines(result: dict[str, Any]) -> list[str]:
    lines, metrics = [_net_line(result["net"])] if result["net"] else [], result["metrics"]
    if metrics and not result["net"]:
        lines.append(
            f"The saved model expects a mean squared error of {metrics['expected_mse']:.4g}, going by its fit."
        )
        lines += [" ".join(parts).strip() for parts in caveats(metrics)]
    elif metrics:
        if dropped := metrics["missing"]["nodes"]:
            lines.append(f"{len(dropped)} of them had no usable sample: {listing(dropped)}")
        keys = ("held_out_mse", "score", "expected_mse", "node_mse")
        rows = [
            [name, *map(figures.get, keys)] for name, figures in {"daskinterp": metrics, **metrics["baselines"]}.items()
        ]
        lines += [
            f"Mean squared error (MSE), with {metrics['held_out_signals']} references held out. "
            "The score is the held-out MSE over the variance.",
            *table([["", "held-out MSE", "score", "expected MSE", "MSE at the nodes"], *rows]),
            *_table_lines(metrics),
            *(" ".join(parts).strip() for parts in caveats(metrics)),
        ]
    return [*lines, f"Results are in {result['output']}"]


def _table_lines(metrics: dict[str, Any]) -> list[str]:
    figures, keys = metrics.get("table", {"targets": []}), ("rmse", "bias", "slope", "intercept", "r2")
    rows = [
        [f"{target['name']}, {when}", *map(target[when].get, keys)]
        for target in figures["targets"]
        for when in ("before", "after")
        if target[when]
    ]
    return (
        [
            f"Before and after calibration, on {figures['source']}:",
            *table([["", "RMSE", "bias", "slope", "intercept", "R2"], *rows]),
        ]
        if rows
        else []
    )


def _selection_lines(result: dict[str, Any]) -> list[str]:
    suggested = result["suggested"]
    lines = [_net_line(result["net"])] if "net" in result else []
    lines.append(f"{suggested['references']} of {suggested['signals']} signals have a reference.")
    if suggested["next"]:
        lines.append(f"Measure next at: {', '.join(suggested['next'])}")
        lines.append(f"That brings epsilon to {suggested['epsilon']:.4g} in {suggested['space']} space.")
    return lines
