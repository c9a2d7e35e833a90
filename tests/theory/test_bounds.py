import math

import numpy as np
import pytest
import scipy.linalg
from common import problem

import jaxlqr
from jaxlqr import InputError, controllers, hints, theory

SCALAR = jaxlqr.Plant(0.9, 1, 1, 1)
GIVEN = {"C0": 2, "epsilon0": 0.1}
PLANT, K0 = problem()


def test_the_constants_of_the_scalar_plant_by_hand():
    c = theory.constants(SCALAR, -0.3, 1e15, **GIVEN)
    k2 = 1.09 / 0.64 + 0.02
    x_b = 135 * k2 * 4 * k2**3 * math.log(4e15)
    assert (c.k**2, c.ell, c.x_b, c.p) == pytest.approx((k2, 0.5 / k2, x_b, 4 / (2 + k2)))
    assert c.ridge == pytest.approx((1 + k2**0.5) ** 2 * x_b)
    assert c.tau1 == pytest.approx(240 * c.ridge * 2 * (2 + k2) * 2 / 0.01)
    assert 3e11 < c.tau1 < 3.5e11 and c.estimated == ()
    assert theory.constants(SCALAR, -0.3, 1e15, "hint_a", **GIVEN).mu1 == pytest.approx(
        0.8 * k2**0.5
    )


@pytest.mark.parametrize("algorithm", ["hint_b", "hint_a"])
def test_the_printed_bound_is_the_proofs_last_step_expanded(algorithm):
    c = theory.constants(SCALAR, -0.3, 1e15, algorithm, **GIVEN)
    epochs, factor = (math.log(1e15, 2), 1) if algorithm == "hint_b" else (math.log(1e15), 3)
    # That step has τ₁ ∝ (1 + k)², which the printed bound replaces by 1 + k².
    tau1 = c.tau1 * (1 + c.k**2) / (1 + c.k) ** 2
    proof = epochs * (factor * 2 * 0.01 * tau1 + 4 * c.k**6 * c.x_b) + tau1 * 2 * c.nu
    assert theory.regret_bound(c) == pytest.approx(proof, rel=5e-3)


def test_strong_stability_has_the_certificate_that_it_claims():
    plant, K = problem("boeing747")
    k, ell = theory.strong_stability(plant, K)
    F = plant.A + plant.B @ K
    root = scipy.linalg.sqrtm(
        scipy.linalg.solve_discrete_lyapunov(F.T, plant.Q + K.T @ plant.R @ K)
    )
    assert np.linalg.norm(K, 2) <= k and np.linalg.cond(root) <= k
    assert np.linalg.norm(root @ F @ np.linalg.inv(root), 2) <= 1 - ell


def test_the_scalar_sharp_constants_in_closed_form():
    def gain(a, b):
        s = 1 - a * a - b * b
        p = (math.sqrt(s * s + 4 * b * b) - s) / (2 * b * b)
        return -a * b * p / (1 + b * b * p), 1 + b * b * p

    (K, curvature), h = gain(0.9, 1), 1e-6
    by_a, by_b = (
        (gain(0.9 + a, 1 + b)[0] - gain(0.9 - a, 1 - b)[0]) / (2 * h) for a, b in ((h, 0), (0, h))
    )
    assert theory.sharp_constant(SCALAR, r=3).c == pytest.approx(
        8 * curvature * by_a**2 / math.log(9), rel=1e-7
    )
    assert theory.sharp_constant(SCALAR, "hint_a").per_epoch == pytest.approx(
        3 * curvature * (by_b / K) ** 2, rel=1e-7
    )

    estimate = theory.estimate_perturbation(SCALAR, epsilon0=1e-4)
    slope = abs(by_a) + abs(by_b)
    assert (
        pytest.approx(max(slope, curvature * slope**2 / (1 - (0.9 + K) ** 2)), rel=1e-3)
        == estimate.C0
    )


@pytest.mark.parametrize(
    ("hint", "fault"),
    [
        (hints.geometric(0.25, 1.0), None),
        (hints.exact(), None),
        (hints.geometric(0.3), "1−γ is 0.3 at epoch 1"),
        (hints.geometric(0.25, 1.1), "‖E‖"),
        (hints.biased(1e-9, 0.25), "‖E‖"),
        (hints.none(), "1−γ is 1"),
    ],
)
def test_hints_are_held_to_the_theorems_conditions(hint, fault):
    verdict = theory.hint_conditions(PLANT, controllers.hint_b(K0, hint=hint), 1e15)
    assert verdict.met == (fault is None)
    assert fault is None or fault in verdict.faults[0]


@pytest.mark.slow
def test_theorem_4_1_holds_with_its_own_constants_but_its_printed_bound_does_not():
    found = jaxlqr.audit(SCALAR, -0.3, seeds=256, **GIVEN)
    claims, c = found.claims, found.constants
    assert not found.practical and len(claims) == 7
    assert claims.index[claims.held < 1].tolist() == ["regret under the bound, as printed"]
    # No simulation is needed to see it. The warm-up alone costs this much, in closed form:
    optimal = (0.81 + math.sqrt(0.81**2 + 4)) / 2
    warmup = c.tau1 * (2 * 1.09 / 0.64 + 1 - optimal)
    assert theory.regret_bound(c) < warmup < theory.regret_bound(c, corrected=True)
    assert claims.median_slack.iloc[-2] == pytest.approx(theory.regret_bound(c) / warmup, rel=1e-4)


@pytest.mark.slow
def test_the_theorem_for_a_hint_about_A_fails_as_printed_only():
    claims = jaxlqr.audit(SCALAR, -0.3, "hint_a", seeds=256, **GIVEN).claims
    assert len(claims) == 9
    assert claims.held.tolist() == [0 if "as printed" in claim else 1 for claim in claims.index]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_audit_out_of_reach_says_so_and_can_fail():
    found = jaxlqr.audit(PLANT, seeds=64, epsilon0=1e-3)
    assert (
        found.practical
        and "beyond the horizon limit" in found.notes[1]
        and "C0: estimated" in found.notes[0]
    )
    assert found.claims.held.loc["‖Δᵢ‖ ≤ ε₀ r^−(i−1)"] == 0


def test_plants_outside_the_theory_are_refused():
    with pytest.raises(InputError, match="Q positive definite"):
        theory.constants(*problem("inverted_pendulum"), 1e6)
