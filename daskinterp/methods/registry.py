"""The methods, by name. Each is imported when it is used, so that reading a pipeline file needs no dask."""

from __future__ import annotations

import pkgutil
from typing import TYPE_CHECKING

from daskinterp.errors import InputError, suggestion

if TYPE_CHECKING:
    from daskinterp.methods.method import Method
    from daskinterp.methods.options import Options

METHODS = {
    "auto": "auto:Auto",
    "local": "local:Local",
    "interpolation": "paper:Paper",
    "pooled": "baselines:Pooled",
    "wiener": "baselines:Wiener",
    "rls": "baselines:RecursiveLeastSquares",
}

#: The options that only some methods take.
SETTINGS = ("bandwidth", "ridge", "forgetting", "free_transforms", "free_gains")


def method_for(options: Options) -> Method:
    """The method that the options name, once they are known to suit it."""
    if options.method not in tuple(METHODS):
        raise InputError(f"{options.method!r} is not a method. {suggestion(options.method, METHODS)}")
    method = _kind(options.method)(options)
    for name in SETTINGS:
        if getattr(options, name) is not None and name not in method.settings:
            takers = [other for other in METHODS if name in _kind(other).settings]
            raise InputError(f"{name}= has no meaning for method={options.method!r}. Use method={takers[-1]!r}.")
    method.check()
    return method


def _kind(name: str) -> type[Method]:
    return pkgutil.resolve_name(f"daskinterp.methods.{METHODS[name]}")
