"""Estimate a huge set of clean signals from degraded ones and a few references."""

import importlib
from typing import TYPE_CHECKING, Any

from daskinterp.errors import DaskinterpWarning, InputError, StorageError
from daskinterp.version import __version__ as __version__

if TYPE_CHECKING:
    from daskinterp.fitting.fit import fit
    from daskinterp.model.model import Model, load
    from daskinterp.nets.selecting import Net, select_net
    from daskinterp.pipeline.running import run
    from daskinterp.scores.analysis import analyse
    from daskinterp.scores.evaluation import evaluate
    from daskinterp.terms.carried import Carried
    from daskinterp.terms.external import Function, Precomputed
    from daskinterp.terms.hinges import Hinges
    from daskinterp.terms.integrals import Integral, Volterra
    from daskinterp.terms.median import Median
    from daskinterp.terms.motion import Aligned, ByClass, Follow
    from daskinterp.terms.products import Power, Product
    from daskinterp.terms.shifts import Offset, Shift
    from daskinterp.terms.smoothing import Smooth

__all__ = [
    "Aligned",
    "ByClass",
    "Carried",
    "DaskinterpWarning",
    "Follow",
    "Function",
    "Hinges",
    "InputError",
    "Integral",
    "Median",
    "Model",
    "Net",
    "Offset",
    "Power",
    "Precomputed",
    "Product",
    "Shift",
    "Smooth",
    "StorageError",
    "Volterra",
    "analyse",
    "evaluate",
    "fit",
    "load",
    "run",
    "select_net",
]

# Imported on first use, so that the command line starts without dask and xarray.
_HOMES = {
    "scores.analysis": ["analyse"],
    "scores.evaluation": ["evaluate"],
    "fitting.fit": ["fit"],
    "model.model": ["Model", "load"],
    "nets.selecting": ["Net", "select_net"],
    "pipeline.running": ["run"],
    "terms.carried": ["Carried"],
    "terms.external": ["Function", "Precomputed"],
    "terms.hinges": ["Hinges"],
    "terms.integrals": ["Integral", "Volterra"],
    "terms.median": ["Median"],
    "terms.motion": ["Aligned", "ByClass", "Follow"],
    "terms.products": ["Power", "Product"],
    "terms.shifts": ["Offset", "Shift"],
    "terms.smoothing": ["Smooth"],
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("daskinterp.plot")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"daskinterp.{home}"), name)
    raise AttributeError(f"module 'daskinterp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
