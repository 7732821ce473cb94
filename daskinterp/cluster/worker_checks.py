"""Finds out at the start, and not an hour in, that workers cannot do the job."""

import asyncio
import glob
import sys
from collections.abc import Sequence
from typing import Any

from distributed import Client

from daskinterp.errors import InputError, StorageError, listing
from daskinterp.storage.locations import Location
from daskinterp.version import __version__


def check_package(client: Client) -> None:
    """The scheduler unpickles graphs, so it needs the package as the workers do."""

    def version() -> str | None:  # nested, so that it is sent as code and not as a name in this package
        try:
            return __import__("daskinterp").__version__
        except Exception:
            return None

    _check_python(client)
    machines = {f"worker {address}": found for address, found in client.run(version, on_error="ignore").items()}
    for machine, found in (machines | {"scheduler": client.run_on_scheduler(version)}).items():
        if found != __version__:
            state = f"has daskinterp {found}" if found else "cannot import daskinterp"
            raise InputError(
                f"The {machine} {state}. Install daskinterp {__version__} for the scheduler and every worker."
            )


def check_stores(client: Client, stores: Sequence[Location]) -> None:
    """Every worker must see what this process sees."""
    for store in stores:
        witness = _witness(store)
        faults = client.run(_fault, witness, on_error="ignore") if witness else {}
        if blind := {address: fault for address, fault in faults.items() if fault}:
            remedy = (
                "Mount it at the same path on every worker, or use object storage."
                if store.is_local
                else "Give the workers credentials and a route to it."
            )
            raise InputError(f"Worker {listing(blind, 3)} cannot see {store} ({min(blind.values())}). {remedy}")


def _check_python(client: Client) -> None:
    """Code that is sent to another minor version of Python can crash it."""
    report: Any = client.get_versions()
    ours = "{}.{}".format(*sys.version_info)
    for versions in [report["scheduler"], *report["workers"].values()]:
        if not (theirs := versions["packages"]["python"]).startswith(f"{ours}."):
            raise InputError(f"The cluster runs Python {theirs}, and this is {ours}. Use the same on both.")


def _witness(store: Location) -> Location | None:
    """Something that exists: the store, a match of its pattern, or the nearest folder above it."""
    if store.is_local and (match := next(glob.iglob(store.path, recursive=True), None)):
        return Location(match)
    while not store.exists():
        if store.parent == store:
            return None
        store = store.parent
    return store


async def _fault(location: Location) -> str | None:
    # In a thread, since a slow mount must not stop the worker's heartbeat.
    try:
        return None if await asyncio.to_thread(location.exists) else "it is not found there"
    except (InputError, StorageError) as error:
        return str(error)
