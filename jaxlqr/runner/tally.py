"""Statistics over seeds that merge chunk by chunk, so that memory does not grow with the seeds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlqr.controllers.base import REASONS
from jaxlqr.engine.advance import STATUSES
from jaxlqr.runner import growth
from jaxlqr.storage.files import Arrays

CURVES = ("regret", "pseudo_regret", "suboptimality", "model_error")
# Each tallied series, and its dimensions besides the seed.
SERIES: dict[str, Any] = dict.fromkeys((*CURVES, "added_regret", "calm_regret"), ("time",))
SERIES["gain"] = ("window",)
SERIES |= dict.fromkeys(("leapt", "trips", "peak_state", "abort_step"), ())


def added_regret(seeds: Mapping[str, np.ndarray], times: np.ndarray) -> np.ndarray:
    """Return the pseudo-regret since the end of each seed's warm-up."""
    regret, warmup = seeds["pseudo_regret"], seeds["warmup_regret"][:, None]
    with np.errstate(invalid="ignore"):
        added = np.where(times > seeds["warmup_steps"][:, None], regret - warmup, 0)
    return np.where(np.isfinite(regret), added, regret)


def moments(values: np.ndarray) -> np.ndarray:
    """Over axis 0: the finite values' count, mean, Σ deviation² and max, and the others' sum."""
    values = np.asarray(values, np.float64)
    finite = np.isfinite(values)
    count = finite.sum(0)
    mean = np.where(finite, values, 0).sum(0) / np.maximum(count, 1)
    squares = (np.where(finite, values - mean, 0) ** 2).sum(0)
    largest, lost = (
        np.where(finite, values, -np.inf).max(0, initial=-np.inf),
        np.where(finite, 0, values).sum(0),
    )
    return np.stack([count, mean, squares, largest, lost])


def merge_moments(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Merge by Chan, Golub and LeVeque's update, which subtracts no large sums."""
    count, step = a[0] + b[0], b[1] - a[1]
    share = b[0] / np.maximum(count, 1)
    squares = a[2] + b[2] + step**2 * a[0] * share
    return np.stack([count, a[1] + share * step, squares, np.maximum(a[3], b[3]), a[4] + b[4]])


def tally(
    seeds: Mapping[str, np.ndarray], times: np.ndarray, windows: tuple[int, ...] | None
) -> Arrays:
    """Reduce per-seed arrays, whose statuses are codes."""
    derived = {
        "added_regret": added_regret(seeds, times),
        "calm_regret": seeds["pseudo_regret"][seeds["abort_time"] == 0],
        "abort_step": np.where(seeds["abort_time"] > 0, seeds["abort_time"], np.nan),
        "gain": growth.gains(seeds["pseudo_regret"], windows),
    }
    return {name: moments({**seeds, **derived}[name]) for name in SERIES} | {
        "status_count": np.bincount(seeds["status"], minlength=len(STATUSES)),
        "reason_count": np.bincount(seeds["abort_reason"], minlength=len(REASONS))[1:],
        "warming_count": np.sum(seeds["warmup_steps"] >= times[-1]),
    }


def upgraded(arrays: Arrays) -> Arrays:
    """Fill in what format version 1 did not record, for seeds or for a tally with no abort."""
    if "trips" in arrays:
        return arrays
    if "status" in arrays:
        aborted = (arrays["abort_time"] > 0).astype(arrays["n_s"].dtype)
        unknown = np.full_like(arrays["leapt"], np.nan)
        return arrays | {"abort_reason": 0 * aborted, "trips": aborted, "peak_state": unknown}
    zero = np.zeros(arrays["status_count"].sum())
    blank = {"trips": zero, "peak_state": zero * np.nan, "abort_step": zero * np.nan}
    counts = {"reason_count": np.zeros(len(REASONS) - 1, int)}
    filled = {name: moments(values) for name, values in blank.items()}
    return arrays | filled | counts | {"calm_regret": arrays["pseudo_regret"]}


def merge(a: Arrays, b: Arrays) -> Arrays:
    """Return the tally of both sets of seeds."""
    return {
        name: merge_moments(a[name], b[name]) if name in SERIES else a[name] + b[name] for name in a
    }


def statistics(tallied: np.ndarray) -> Arrays:
    """Read moments out. `mean` is inf or NaN if any seed is; `finite_mean` leaves those out."""
    count, mean, squares, largest, lost = tallied
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "mean": mean + lost,
            "std": np.where((lost == 0) & (count > 1), np.sqrt(squares / (count - 1)), np.nan),
            "finite_count": count.astype(np.int64),
            "finite_mean": np.where(count > 0, mean, np.nan),
            "finite_max": largest,
        }
