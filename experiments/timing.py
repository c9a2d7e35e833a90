"""Timing calls side by side, and measuring one alone."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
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


def _measure_alone(
    make: Callable[..., Call], *args: Any, **options: Any
) -> tuple[float, float, float]:
    jax.config.update("jax_enable_x64", True)
    call = make(*args, **options)
    first, again = timed(call), timed(call) if args[1] <= 256 else 0.0
    with open("/proc/self/status") as status:  # ru_maxrss would carry over the parent's peak
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return first, first - again, peak * 1024 / 1e9


def _keep_no_programs() -> None:
    jax.config.update("jax_enable_compilation_cache", False)  # jaxlqr's cache obeys this too


def in_a_new_process(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _keep_no_programs) as pool:
        return pool.submit(function, *args, **options).result()


def alone(*args: Any, **options: Any) -> tuple[float, float, float]:
    """In a new process: the first call's seconds, those spent compiling, and the peak GB."""
    return in_a_new_process(_measure_alone, *args, **options)
