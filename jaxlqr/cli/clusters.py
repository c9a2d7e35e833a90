"""The options --workers and --scheduler."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr.execution.cluster import local_cluster


def leave_gpus_to_workers(count: int | None, scheduler: str | None) -> None:
    """Keep this process off the GPUs, if it will have workers. Call it before JAX starts."""
    if count is not None or scheduler is not None:
        jax.config.update("jax_platforms", "cpu")  # which, unlike a variable, no worker inherits


@contextmanager
def client_for(count: int | None, scheduler: str | None) -> Iterator[Any]:
    """Yield the client of a new local cluster or of a scheduler, or None if there is neither."""
    if count is None and scheduler is None:
        yield None
        return
    if count is not None and scheduler is not None:
        raise InputError("Give one of --workers and --scheduler.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A cluster needs Dask. In the jaxlqr checkout, run: pip install '.[cluster]'"
        ) from None
    with ExitStack() as stack:
        if scheduler is None:
            cluster = local_cluster(checks.whole("--workers", count))
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(Client(scheduler, timeout=10))
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        # It would print a traceback for each try to reach a scheduler that is lost.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        yield client
