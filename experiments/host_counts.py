"""Count the host's calls of a program and its reads from the device, for one chunk of `simulate`.

The accelerator's path is forced onto the CPU. These are counts, not speeds.
"""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxlqr
from jaxlqr import controllers, plants

PLANT = plants.load("laplacian")
K0 = plants.timid_gain(PLANT)
DET = controllers.certainty_equivalent(K0, trigger="det", schedule=jaxlqr.schedules.every(1))
CASES = {
    "hint_b, 1e5 steps": (controllers.hint_b(K0), 10**5, "step"),
    "hint_b, a leap to 1e12": (controllers.hint_b(K0), 10**12, "leap"),
    "the det trigger, 1e4 steps": (DET, 10**4, "step"),
    "the det trigger, a leap to 1e6": (DET, 10**6, "leap"),
}


@contextlib.contextmanager
def counting() -> Iterator[collections.Counter[str]]:
    """Count every call of a compiled program, every array that NumPy reads, and every wait."""
    counts = collections.Counter[str]()

    def counted(owner: Any, name: str, event: str, only_for: type = object) -> Any:
        plain = getattr(owner, name)

        def call(first: Any, *args: Any, **options: Any) -> Any:
            counts[event] += isinstance(first, only_for)
            return plain(first, *args, **options)

        return mock.patch.object(owner, name, call)

    with (
        counted(jax.stages.Compiled, "__call__", "calls"),
        counted(jax, "block_until_ready", "waits"),
        counted(np, "asarray", "reads", jax.Array),
        counted(np, "array", "reads", jax.Array),
        mock.patch.object(jax, "device_get", lambda tree: jax.tree.map(np.asarray, tree)),
    ):
        yield counts


def count(case: str, seeds: int = 64) -> tuple[collections.Counter[str], Any]:
    """Return a case's counts, and its result."""
    controller, horizon, method = CASES[case]
    with mock.patch("jax.default_backend", lambda: "gpu"), counting() as counts:
        runs = jaxlqr.simulate(PLANT, controller, horizon, seeds, method=method, threads=1)
    return counts, runs


if __name__ == "__main__":
    for case in CASES:
        print(f"{case}: {dict(count(case)[0])}", flush=True)
