"""Whether a model is in continuous time, and with which step to hold it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.node import NONNEGATIVE, POSITIVE
from jaxlqr._base.types import Matrix, Real

TIME_KEYS = ("continuous", "dt")
_HOW = "continuous=True and dt (in a study, continuous = true; on the command line, --dt)"


def looks_continuous(A: Matrix) -> bool:
    """Say whether the poles are unlike a sampled plant's, which lie between 0 and about 1."""
    poles = np.linalg.eigvals(A)
    radius = np.abs(poles).max()
    small = 1e-6 * np.abs(poles).max()
    on_the_left = poles.real.max() <= small and A.any()
    return bool(on_the_left or radius > (1.31 if poles.real.min() <= small else 3))


def _flag(value: Any) -> bool:
    word = str(value.item() if isinstance(value, np.ndarray) and value.size == 1 else value)
    word = word.strip().lower()
    if word not in ("true", "false", "1", "0", "1.0", "0.0"):
        raise InputError(f"continuous must be true or false, but it is {value!r:.40}.")
    return word[0] in "t1"


def holding_step(stated: Mapping[str, Any], asked: Mapping[str, Any], A: Matrix) -> Real | None:
    """Return the step with which to discretise, or None for a discrete-time model.

    A positive Ts is only a hint, since a workspace often holds it as the step still to be used.
    `asked["hold"]` says that a step which is asked for implies continuous time, as --dt does.
    """
    claims = {_flag(side["continuous"]) for side in (stated, asked) if "continuous" in side}
    own = stated.get("dt", stated.get("Ts"))
    if "Ts" in stated:  # MATLAB's sample time: 0 is continuous, and −1 is discrete but unknown
        Ts = checks.array("Ts", stated["Ts"]).item()
        claims |= {Ts == 0} if Ts <= 0 else set()
    elif own is not None and NONNEGATIVE.check("dt", own) == 0:
        claims.add(True)
    if len(claims) > 1:
        raise InputError(
            "The model is marked as both continuous and discrete. Make continuous, Ts and dt agree."
        )
    step = asked.get("dt", own or None)
    doubtful = not claims and looks_continuous(A)
    if not claims and asked.get("hold") and ("Ts" not in stated or doubtful):
        claims.add(True)
    if True in claims:
        if step is None:
            raise InputError(
                "The model is in continuous time. Give the step dt (on the command line, --dt), "
                "to discretise it by zero-order hold."
            )
        return POSITIVE.check("dt", step)
    if not claims and step is not None and "Ts" not in stated:
        raise InputError(
            "dt is given, but nothing says whether A is in continuous time. Set continuous = true "
            "to discretise it with that step, or continuous = false if it is discrete already."
        )
    known = own is not None and own > 0
    if "dt" in asked and (not np.isclose(asked["dt"], own) if known else asked.get("hold")):
        raise InputError(
            f"The model is discrete already{f', with step {float(own):g}' if known else ''}, and "
            "is not resampled. Leave dt out"
            + ("." if claims else ", or if A is in continuous time say so: --continuous.")
        )
    if doubtful:
        poles = np.linalg.eigvals(A)
        warn(
            f"A looks like a continuous-time matrix (its poles have real parts from "
            f"{poles.real.min():.4g} to {poles.real.max():.4g}), but it is read as discrete. If "
            f"it is continuous, give {_HOW}. If not, continuous=False or --discrete says so."
        )
    return None
