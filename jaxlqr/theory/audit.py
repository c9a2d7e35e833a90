"""`audit`: run an algorithm with its theorem's constants, and check each claim on each seed."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlqr import controllers, hints, plants
from jaxlqr._base.errors import InputError
from jaxlqr._base.record import Record
from jaxlqr._base.types import ArrayLike
from jaxlqr._base.user_code import afresh
from jaxlqr.controllers.contract.controller import columns
from jaxlqr.engines.environment import Environment
from jaxlqr.execution import chunk
from jaxlqr.execution.cell import Settings
from jaxlqr.execution.sizing import size_chunk
from jaxlqr.execution.workers import Workers
from jaxlqr.loop import preflight
from jaxlqr.loop.plan import MAX_HORIZON, check_horizon
from jaxlqr.loop.probes import curves
from jaxlqr.loop.state import STATUSES, Run, Status
from jaxlqr.plants.problem import Plant
from jaxlqr.results.tally import Arrays
from jaxlqr.simulation.job import make_job
from jaxlqr.theory import bounds
from jaxlqr.theory.bounds import Constants


class Audit(Record, unpacks=4):
    """An algorithm's run against its theorem.

    Attributes:
        claims: the share of seeds on which each held, and its slack, the allowed over the seen.
        constants: the theorem's.
        practical: τ₁ was out of reach, so everyday τ₁, λ and guard were run instead.
        notes: what else a reader must know.
    """

    claims: pd.DataFrame
    constants: Constants
    practical: bool
    notes: tuple[str, ...]


def _witness(ridge: float, env: Environment, run: Run) -> dict[str, Array]:
    model = jnp.asarray(run.agent.policy.model)
    seen = {"model": model, "root": run.agent.sums.fit(ridge, jnp.zeros_like(model)).root}
    return curves(env, run) | seen | {"ridge": jnp.asarray(ridge)}


def _epoch_slacks(
    c: Constants,
    plant: Plant,
    seeds: Arrays,
    times: np.ndarray,
    updates: np.ndarray,
    optimal: float,
) -> dict[str, np.ndarray]:
    """Return the slack of each claim about an epoch, by seed and epoch."""
    before = np.searchsorted(times, updates - 1)
    after = np.searchsorted(times, updates)
    truth = np.hstack([plant.A, plant.B])
    epochs = np.arange(1, len(updates) + 1)
    error = seeds["model"][:, after] - truth
    root = seeds["root"][:, before]
    ridge = seeds["ridge"][0, 0]
    remainder = c.r ** (-2.0 * epochs)

    # Ŵ is W plus γ/(1−γ) times the Schur complement Y of the hinted block.
    block = columns("B" if c.algorithm == "hint_b" else "A", c.n)
    whitened = np.linalg.inv(root)[..., block]
    weighted = root @ root.swapaxes(-1, -2)
    weighted[..., block, block] += (1 / remainder - 1)[:, None, None] * np.linalg.inv(
        whitened.swapaxes(-1, -2) @ whitened
    )
    information = 2 * np.log(np.diagonal(root, axis1=-2, axis2=-1) / math.sqrt(ridge)).sum(-1)
    from_noise = 6 * c.n * c.sigma**2 * (math.log(4 * c.horizon**3) + information)
    allowed_weighted_error = from_noise + 3 * ridge * np.sum(truth**2)
    weighted_error = np.sum((error @ weighted) * error, axis=(-2, -1))
    allowed_error = c.epsilon0 * c.r ** (1.0 - epochs)
    least_eigenvalue = np.linalg.eigvalsh(weighted)[..., 0]

    cost = seeds["suboptimality"][:, after] + optimal
    slacks = {
        "each Kᵢ is (k, ℓ)-strongly stable": c.k / np.sqrt(cost / (c.alpha0 * c.sigma**2)),
        "‖Δᵢ‖ ≤ ε₀ r^−(i−1)": allowed_error / np.linalg.norm(error, 2, axis=(-2, -1)),
        "lower bound on Ŵ": least_eigenvalue * 40 * c.conditioning / (c.sigma**2 * updates),
        "self-normalised error bound": allowed_weighted_error / weighted_error,
    }
    # A seed that aborted or stopped has no later Kᵢ, so no claim about them holds for it.
    complete = (seeds["status"] == Status.OK)[:, None]
    return {claim: np.where(complete, slack, 0) for claim, slack in slacks.items()}


def _claim(slack: np.ndarray) -> dict[str, float]:
    slack = np.nan_to_num(slack, nan=0, posinf=np.inf)
    return {
        "held": np.mean(slack >= 1),
        "least_slack": slack.min(),
        "median_slack": float(np.median(slack)),
    }


def _claims(c: Constants, seeds: Arrays, slacks: dict[str, np.ndarray]) -> pd.DataFrame:
    rows = {claim: _claim(slack.min(axis=1)) for claim, slack in slacks.items()}
    rows["no abort"] = {"held": np.mean(seeds["status"] == Status.OK)}
    if c.mu1 is not None and c.mu_star is not None:
        low = max(1, math.log2(c.mu1 / c.mu_star))
        n_s = seeds["n_s"]
        # The test's factor 3/2 and the rounding up to an epoch need 1 + log₂ 3, not the printed 2.
        for form, width in ("as printed", 2), ("corrected", 1 + math.log2(3)):
            slack = np.minimum(n_s / low, (low + width) / np.maximum(n_s, 1))
            rows[f"{low:.3g} ≤ n_s ≤ {low + width:.3g}, {form}"] = _claim(slack)
    regret = np.maximum(seeds["pseudo_regret"][:, -1], 1e-100)
    for form, corrected in ("as printed", False), ("corrected", True):
        bound = bounds.regret_bound(c, corrected=corrected)
        rows[f"regret under the bound, {form}"] = _claim(bound / regret)
    return pd.DataFrame(rows).T.rename_axis("claim")


@afresh
def audit(
    plant: Plant,
    K0: ArrayLike | None = None,
    algorithm: str = "hint_b",
    *,
    horizon: int = MAX_HORIZON,
    seeds: int = 1024,
    seed: int = 0,
    **given: Any,
) -> Audit:
    """Run one of the paper's algorithms with its theorem's constants, and check each claim.

    The hint has the slowest decay that the theorem allows, and E = 0. Strong stability is certified
    by the gain's cost, which is sufficient but not necessary.

    Args:
        plant: The true plant.
        K0: A stabilizing gain of shape (m, n). The default is `plants.timid_gain(plant)`.
        algorithm: "hint_b", the default, or "hint_a".
        horizon: T, the number of steps. The default is 1e15.
        seeds: How many runs; 1,024.
        seed: Picks the noise: a whole number or a JAX key; 0.
        **given: `r`, `C0`, `epsilon0` and `nu`, as in `theory.constants`.

    Returns:
        An `Audit`.

    Raises:
        InputError: If the noise is not Gaussian with the covariance σ²I, or the cost has a cross
            term.

    Example:
        >>> plant = jaxlqr.Plant(0.9, 1, 1, 1)
        >>> float(jaxlqr.audit(plant, -0.3, seeds=64, C0=2, epsilon0=0.1).claims.held["no abort"])
        1.0
    """
    preflight.check_plant(plant)
    horizon = check_horizon(horizon, np.float64)
    seeds = preflight.check_seeds("seeds", seeds)
    K0 = plants.timid_gain(plant) if K0 is None else K0
    c = bounds.constants(plant, K0, horizon, algorithm, **given)
    notes = (
        [f"{' and '.join(c.estimated)}: estimated by sampling, not proved."] if c.estimated else []
    )
    controller = bounds.from_constants(c, K0)
    practical = c.tau1 > horizon
    if practical:
        controller = getattr(controllers, algorithm)(K0, hint=hints.geometric(1 / c.r**2), r=c.r)
        limit = f"the horizon limit of {MAX_HORIZON:.0e}" if c.tau1 > MAX_HORIZON else "the horizon"
        notes.append(
            f"The theorem's τ₁ = {c.tau1:.3g} is beyond {limit}. Practical constants were run "
            f"instead (τ₁ = {controller.warmup}, λ = σ², derived guard), for which the theorem "
            "promises nothing."
        )
    updates = controller.update_times(horizon)
    if not len(updates):
        raise InputError(
            f"The horizon ends before the first update, at {controller.warmup}. Lengthen it."
        )
    settings = Settings(horizon, seed, np.r_[updates - 1, updates, horizon], "leap")
    cell = make_job(plant, controller, None, settings).cells[0]
    workers = Workers()
    size = size_chunk(cell, seeds, workers.count, workers.memory())
    tasks = (
        ([cell], k, min(size, seeds - k), size, chunk.unwatched) for k in range(0, seeds, size)
    )
    ridge = float(plant.sigma**2 if controller.ridge is None else controller.ridge)
    compute = functools.partial(chunk.compute, probe=functools.partial(_witness, ridge))
    parts = [part for (part,) in workers.in_order(compute, tasks)]
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    for code, status in enumerate(STATUSES[1:], 1):
        if count := np.sum(found["status"] == code):
            notes.append(f"{count:,} seeds {status}: they fail every claim about the epochs.")
    warming = np.sum(found["n_s"] == 0)
    if warming:
        notes.append(f"{warming:,} seeds were still in the warm-up at the horizon.")
    slacks = _epoch_slacks(c, plant, found, settings.times, updates, float(cell.env.best.cost))
    return Audit(_claims(c, found, slacks), c, practical, tuple(notes))
