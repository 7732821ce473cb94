"""Large weights stay on the workers that computed them."""

from dataclasses import replace

import xarray as xr
from distributed import futures_of

from daskinterp.engine.graph import finish
from daskinterp.errors import InputError
from daskinterp.model.parts import Parts
from daskinterp.workers import active_client

#: Weights of up to this size are simply kept in memory.
SMALL = 32 * 2**20


def with_weights_held(parts: Parts) -> Parts:
    """Compute what the fit left lazy, so that using the model does not fit it again."""
    return replace(parts, weights=_held(parts.weights), table=None if parts.table is None else _held(parts.table))


def check_still_held(parts: Parts) -> None:
    for variable in (parts.weights, parts.table):
        futures = futures_of(variable.data) if variable is not None and variable.chunks else []
        if any(future.status in ("cancelled", "lost") or future.client is not active_client() for future in futures):
            raise InputError(
                "This model's weights are held by the cluster that fitted it, which is closed or not in use here. "
                "Call model.save while that cluster is up, and load the model afterwards."
            )


def _held(variable: xr.Variable) -> xr.Variable:
    if not variable.chunks:
        return variable
    if variable.nbytes <= SMALL:
        return variable.compute()
    held = variable.data.persist()
    if active_client():
        finish(futures_of(held))
    return variable.copy(data=held)
