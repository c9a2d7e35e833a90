"""Timing calls side by side."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

Call = Callable[[], Any]


def timed(call: Call) -> float:
    started = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - started


def race(*calls: Call, rounds: int = 3) -> list[float]:
    """Return each call's best time. They take turns, after one round that compiles them."""
    return list(np.min([[timed(call) for call in calls] for _ in range(rounds + 1)][1:], axis=0))
