"""Estimate a huge set of clean signals from degraded ones and a few references."""

from daskinterp.errors import DaskinterpWarning, InputError

__version__ = "0.1.0"
__all__ = ["DaskinterpWarning", "InputError"]
