"""The two theorems' constants and regret bounds, and their controllers."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from jaxlqr import controllers, hints, schedules
from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import POSITIVE
from jaxlqr._base.record import Record
from jaxlqr._base.types import ArrayLike
from jaxlqr.loop.preflight import check_pair, check_plant
from jaxlqr.plants.laws import check_gaussian
from jaxlqr.plants.optimum import checked_optimum
from jaxlqr.plants.problem import Plant, as_numpy
from jaxlqr.theory.perturbation import (
    check_algorithm,
    estimate_perturbation,
    excitation_or_refuse,
)


class StrongStability(Record, unpacks=2):
    """‖K‖ ≤ k, and A + BK = H L H⁻¹ with ‖L‖ ≤ 1 − ℓ and ‖H‖‖H⁻¹‖ ≤ k."""

    k: float
    ell: float


class Constants(Record, unpacks=22):
    """A theorem's constants for one plant, K0 and horizon, under the paper's names.

    Attributes:
        algorithm, horizon, n, m, sigma, r: the problem.
        alpha0, alpha1, phi, nu: bounds on the eigenvalues of Q and R, on ‖A‖ and ‖B‖, and on J(K0).
        C0, epsilon0, estimated: of the perturbation lemma, and which of them are estimates.
        k, ell, x_b, ridge, p, tau1, mu1: the algorithm's k, ℓ, x_b, λ, p, τ₁ and μ₁.
        conditioning: the theorem has Ŵ ⪰ σ²τ / (40 × this).
        mu_star: λmin(K*K*ᵀ). It and mu1 are None for hint_b.
    """

    algorithm: str
    horizon: int
    n: int
    m: int
    sigma: float
    r: float
    alpha0: float
    alpha1: float
    phi: float
    nu: float
    C0: float
    epsilon0: float
    estimated: tuple[str, ...]
    k: float
    ell: float
    x_b: float
    ridge: float
    p: float
    conditioning: float
    tau1: int
    mu1: float | None
    mu_star: float | None


def _cost_range(plant: Plant) -> tuple[float, float]:
    """Return α₀ and α₁, or refuse a linear plant outside the paper's model."""
    if plant.S is not None and np.any(plant.S):
        raise InputError(
            "The paper's theorems are for a cost with no cross term S. theory.sharp_constant and "
            "theory.best_entries take one."
        )
    check_gaussian(plant.noise, "The paper's theory", "Leave noise out.")
    if plant.noise_cov is not None or (plant.x1 is not None and plant.x1.any()):
        raise InputError(
            "The paper's theory assumes noise σ²I and x1 = 0. Leave out noise_cov and x1."
        )
    values = np.r_[np.linalg.eigvalsh(plant.Q), np.linalg.eigvalsh(plant.R)]
    if values.min() <= 1e-15 * values.max():
        raise InputError(
            "The paper's theory needs Q positive definite. Add a small multiple of I to it."
        )
    return float(values.min()), float(values.max())


def _gain_cost(plant: Plant, K: ArrayLike) -> float:
    """Return J(K) for a gain that the user gave."""
    check_plant(plant, "The paper's theory")
    stabilizing = controllers.greedy(K)
    check_pair(plant, stabilizing)
    plant, gain = as_numpy((plant, stabilizing.K0))
    states = scipy.linalg.solve_discrete_lyapunov(plant.A + plant.B @ gain, plant.covariance)
    return float(np.sum(states * (plant.Q + gain.T @ plant.R @ gain)))


def _from_cost(cost: float, alpha0: float, sigma: float) -> StrongStability:
    k = math.sqrt(cost / (alpha0 * sigma**2))
    return StrongStability(k, 1 / (2 * k * k))


def strong_stability(plant: Plant, K: ArrayLike) -> StrongStability:
    """Return the strong stability that a gain's cost certifies: k = √(J(K)/α₀σ²) and ℓ = 1/(2k²).

    Args:
        plant: The true plant.
        K: A stabilizing gain of shape (m, n).

    Returns:
        A `StrongStability`.

    Raises:
        InputError: If K does not stabilize the plant, or the theorems do not cover it.

    Example:
        >>> plant = jaxlqr.Plant(0.9, 1, 1, 1)
        >>> round(theory.strong_stability(plant, -0.9).k, 3)
        1.345
    """
    cost = _gain_cost(plant, K)
    alpha0, _ = _cost_range(plant)
    return _from_cost(cost, alpha0, float(plant.sigma))


def constants(
    plant: Plant,
    K0: ArrayLike,
    horizon: int,
    algorithm: str = "hint_b",
    *,
    r: float = 2.0,
    C0: float | None = None,
    epsilon0: float | None = None,
    nu: float | None = None,
) -> Constants:
    """Return the constants of one of the paper's two theorems.

    Args:
        plant: The true plant.
        K0: A stabilizing gain of shape (m, n).
        horizon: T, the number of steps.
        algorithm: "hint_b", the default, or "hint_a".
        r: Epochs grow by r²; 2.
        C0: The perturbation lemma's C₀. The paper gives none, so None, the default, estimates it.
        epsilon0: Likewise its ε₀.
        nu: A bound on J(K0). The default is J(K0) itself.

    Returns:
        A `Constants`.

    Raises:
        InputError: If the noise is not Gaussian with the covariance σ²I, or the cost has a cross
            term.

    Example:
        >>> plant = jaxlqr.Plant(0.9, 1, 1, 1)
        >>> f"{theory.constants(plant, -0.3, 1e15, C0=2, epsilon0=0.1).tau1:.1e}"
        '3.3e+11'
    """
    check_algorithm(algorithm)
    horizon = checks.whole("horizon", horizon)
    r = schedules.ratio_above_one("r", r)
    cost = _gain_cost(plant, K0)
    nu = cost if nu is None else float(POSITIVE.check("nu", nu))
    if nu < cost * (1 - 1e-12):
        raise InputError(f"nu must bound J(K0) = {cost:.6g}, but it is {nu:.6g}.")
    if algorithm == "hint_a" and r != 2:
        raise InputError("The theorem for hint_a has r = 2. Leave r out.")
    alpha0, alpha1 = _cost_range(plant)
    sigma = float(plant.sigma)
    n = plant.n
    m = plant.m
    mu_star = excitation_or_refuse(checked_optimum(plant).K) if algorithm == "hint_a" else None
    estimated = tuple(name for name, value in (("C0", C0), ("epsilon0", epsilon0)) if value is None)
    if C0 is None or epsilon0 is None:
        estimate = estimate_perturbation(plant, epsilon0=epsilon0)
        C0 = estimate.C0 if C0 is None else C0
        epsilon0 = estimate.epsilon0
    C0 = float(POSITIVE.check("C0", C0))
    epsilon0 = float(POSITIVE.check("epsilon0", epsilon0))

    phi = float(max(np.linalg.norm(plant.A), np.linalg.norm(plant.B)))
    k, ell = _from_cost(nu + epsilon0**2 * C0, alpha0, sigma)
    x_b = 135 * n * k**2 * sigma**2 * max((1 + phi) ** 2, 4) * k**6 * math.log(4 * horizon)
    ridge = (1 + k) ** 2 * x_b
    p = r * r / (2 + k * k)
    if mu_star is None:
        conditioning = (1 + k * k) / min(p, 1) + 1
        mu1 = None
    else:
        conditioning = max(2 + k * k, (mu_star + 2 * p + 2) / (2 * mu_star * p))
        mu1 = 4 * k * C0 * epsilon0
    tau1 = math.ceil(240 * ridge * (1 + phi**2) * conditioning * (n + m) / (epsilon0 * sigma) ** 2)
    return Constants(
        algorithm=algorithm,
        horizon=horizon,
        n=n,
        m=m,
        sigma=sigma,
        r=r,
        alpha0=alpha0,
        alpha1=alpha1,
        phi=phi,
        nu=nu,
        C0=C0,
        epsilon0=epsilon0,
        estimated=estimated,
        k=k,
        ell=ell,
        x_b=x_b,
        ridge=ridge,
        p=p,
        conditioning=conditioning,
        tau1=tau1,
        mu1=mu1,
        mu_star=mu_star,
    )


def regret_bound(c: Constants, *, corrected: bool = False) -> float:
    """Return a theorem's bound on expected regret at its horizon.

    The printed bounds can be exceeded. They put 1 + k² for the (1 + k)² in λ, and that of `hint_a`
    loses a factor of its warm-up.

    Args:
        c: What `theory.constants` returned.
        corrected: Return the sum that the proofs arrive at before those steps, with r² − 1 for the
            printed r − 1, since an epoch lasts (r² − 1)τᵢ steps; False.

    Returns:
        The bound.

    Example:
        >>> plant = jaxlqr.Plant(0.9, 1, 1, 1)
        >>> c = theory.constants(plant, -0.3, 1e15, C0=2, epsilon0=0.1)
        >>> theory.regret_bound(c) < theory.regret_bound(c, corrected=True)
        True
    """
    return _proved_bound(c) if corrected else _printed_bound(c)


def _proved_bound(c: Constants) -> float:
    T = c.horizon
    k = c.k
    count = max(math.floor(math.log(T / c.tau1, c.r**2)) + 1, 0)
    epochs = count * ((c.r**2 - 1) * c.C0 * c.epsilon0**2 * c.tau1 + 4 * c.alpha1 * k**6 * c.x_b)
    rare = (c.nu + 2 * c.alpha1 * k**2 * c.x_b) / T
    rare += 8 * c.alpha1 * k**8 * (1 + 8 * c.phi**2) * c.x_b / T**2
    warmup = c.tau1 * c.nu
    if c.mu1 is not None and c.mu_star is not None:
        warmup *= 65 * max(1, c.mu1 / c.mu_star) ** 2
        warmup += 8 * c.alpha1 * c.m * c.sigma**2 * k**14 * math.log(3 * T) ** 2
    return epochs + rare + (1 + c.phi**2) * warmup


def _printed_bound(c: Constants) -> float:
    T = c.horizon
    k = c.k
    log_T = math.log(c.horizon)
    variance = c.sigma**2
    log_4T = math.log(4 * T)
    reach = max((1 + c.phi) ** 2, 4) * k**6
    data = 240 * (1 + k * k) * (1 + c.phi**2) * c.conditioning * (c.n + c.m) + variance
    mixing = 4 * c.alpha1 * k**6 * variance
    size = c.n * k * k * reach
    if c.algorithm == "hint_b":
        growth = (135 * log_T**2 + 270 * log_T) / math.log(c.r)
        epochs = ((c.r - 1) * c.C0 * data + mixing) * size * growth
    else:
        epochs = 135 * (3 * c.C0 * data + mixing) * size * (log_T**2 + math.log(4) * log_T)
        epochs += 135 * c.alpha1 * c.m * variance * k**8 * size * log_T**2
    warmup = 135 * data / c.epsilon0**2 * size * (1 + c.phi**2) * c.nu * log_4T
    rare = (c.nu + 270 * c.alpha1 * c.n * k**4 * variance * reach * log_4T) / T
    rare += 1080 * c.alpha1 * (1 + 8 * c.phi**2) * c.n * k**10 * variance * reach * log_4T / T**2
    return epochs + warmup + rare


def from_constants(c: Constants, K0: ArrayLike, hint: Any = None) -> controllers.Learner:
    """Return the algorithm with these constants."""
    hint = hints.geometric(decay=1 / c.r**2) if hint is None else hint
    shared = {
        "hint": hint,
        "warmup": c.tau1,
        "r": c.r,
        "ridge": c.ridge,
        "gain_bound": c.k,
        "state_bound": c.x_b,
    }
    return (
        controllers.hint_b(K0, **shared)
        if c.mu1 is None
        else controllers.hint_a(K0, mu=c.mu1, **shared)
    )


def controller(
    plant: Plant,
    K0: ArrayLike,
    horizon: int,
    algorithm: str = "hint_b",
    *,
    hint: Any = None,
    **given: Any,
) -> controllers.Learner:
    """Return one of the paper's algorithms with its theorem's constants.

    Args:
        plant: The true plant.
        K0: A stabilizing gain of shape (m, n).
        horizon: T, the number of steps.
        algorithm: "hint_b", the default, or "hint_a".
        hint: The default has the slowest decay that the theorem allows, and E = 0.
        **given: `r`, `C0`, `epsilon0` and `nu`, as in `theory.constants`.

    Returns:
        A learner.

    Raises:
        InputError: If the noise is not Gaussian with the covariance σ²I, or the cost has a cross
            term.

    Example:
        >>> plant = jaxlqr.Plant(0.9, 1, 1, 1)
        >>> f"{theory.controller(plant, -0.3, 1e15, C0=2, epsilon0=0.1).warmup:.1e}"
        '3.3e+11'
    """
    return from_constants(constants(plant, K0, horizon, algorithm, **given), K0, hint)
