"""The coarse leap against steps, closed forms, and the guard."""

import jax
import numpy as np
import pytest
import scipy.linalg
from common import assert_mean_near, companion, quickly

from jaxlqr import Plant, ResultWarning, controllers, expected_regret, schedules, simulate
from jaxlqr.engines.leaps.crossing import crossing
from jaxlqr.execution.cell import Settings
from jaxlqr.simulation.job import make_job

SLOW = Plant(np.diag([1 - 1e-7, 0.5]), [[1e-6], [1.0]], 1, 1)
OFF = {"gain_bound": np.inf, "state_bound": np.inf}


def test_a_mode_that_has_not_mixed_costs_what_the_closed_form_says():
    horizon, pole = 3 * 10**7 + 12345, SLOW.A[0, 0]
    runs = simulate(
        SLOW, controllers.fixed([[0, 0]]), horizon, 1024, times=[horizon], method="leap"
    )
    assert (runs.status == "ok").all() and runs.leapt.min() > 0.999
    expected = sum(
        (horizon - (1 - a ** (2 * horizon)) / (1 - a * a)) / (1 - a * a) for a in (pole, 0.5)
    )
    assert_mean_near(runs.regret[:, 0] + horizon * runs.optimal_cost, expected)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_fit_of_a_random_walk_has_dickey_and_fullers_error():
    """Their statistic L(â − 1) has the mean −1.781, where a Gaussian leap would give 0."""
    steps = 10**7

    class Reporting(controllers.Learner):
        def choose(self, fit, view):
            return controllers.Choice(
                self.K0, self.truth + (fit.model[0, 0] - 1) * steps + 100, fit.ok
            )

        truth = np.hstack([SLOW.A, SLOW.B])

    walk = SLOW.replace(A=np.diag([1 - 1e-11, 0.5]))
    rule = Reporting([[0, 0]], warmup=steps, **OFF)
    runs = simulate(walk, rule, steps, 2048, times=[steps], method="leap")
    assert_mean_near(runs.model_error[:, 0] / 6**0.5 - 100, -1.781)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_slow_mode_trips_the_guard_when_steps_do():
    plant = SLOW.replace(A=np.diag([1 - 1e-6, 0.5]))

    class Guarded(controllers.Controller):
        def init(self, known):
            return controllers.Policy(self.K0, state_bound=4e5), ()

    step, leap = (
        simulate(plant, Guarded([[0, 0]]), 600_000, 512, times=[600_000], method=method)
        for method in ("step", "leap")
    )
    times = [runs.abort_time.where(runs.abort_time > 0, 600_000).values for runs in (step, leap)]
    assert 0.3 < (step.abort_time > 0).mean() < 0.9 and leap.leapt.mean() > 0.5
    assert_mean_near(times[1] - times[0], 0)


@pytest.mark.parametrize("pole", [0.3, 0.95])
def test_the_rate_of_rare_crossings_is_within_a_factor_of_two(pole):
    F, generator = np.diag([pole, 0.2]), np.random.default_rng(0)
    covariance = scipy.linalg.solve_discrete_lyapunov(F, np.eye(2))
    x, bound = (
        generator.normal(size=(2, 4000)) * np.diag(covariance)[:, None] ** 0.5,
        18 * covariance[0, 0],
    )
    crossed, waited = np.zeros(4000, bool), 0
    for _ in range(3000):
        x, waited = F @ x + generator.normal(size=x.shape), waited + np.sum(~crossed)
        crossed |= (x * x).sum(0) > bound
    rate = jax.jit(crossing)(F, covariance, bound).rate
    assert crossed.sum() > 50 and 0.5 < rate * waited / crossed.sum() < 2


def test_a_run_that_must_stall_says_so_first():
    learner = controllers.greedy([[0, 0]], schedule=schedules.every(100))
    with pytest.warns(ResultWarning, match="will stall.*Raise step_budget"):
        make_job(SLOW, learner, None, Settings(1e8, method="leap"))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_its_gradient_is_a_central_difference(x64):
    def regret(pole):
        plant = Plant(pole, 1e-6, 1, 1)
        return expected_regret(plant, controllers.fixed(0.0), 10**7, seeds=4, method="leap")

    evaluate, pole, step = quickly(jax.value_and_grad(regret)), 1 - 1e-6, 1e-10
    difference = (evaluate(pole + step)[0] - evaluate(pole - step)[0]) / (2 * step)
    np.testing.assert_allclose(evaluate(pole)[1], difference, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
@pytest.mark.parametrize(("pole", "status"), [(0.85, "ok"), (0.9, "stalled"), (0.91, "stalled")])
def test_a_loop_whose_powers_swell_is_leapt_accurately_or_not_at_all(pole, status):
    plant, law = companion(pole), controllers.fixed(np.zeros((1, 6)))
    runs = simulate(plant, law, 1e12, 8, times=[1e12], method="leap", step_budget=10**5)
    assert (runs.status == status).all()
    power, cost = np.eye(6, dtype=np.longdouble), 0
    for _ in range(2000):
        power, cost = plant.A @ power, cost + (power**2).sum()
    expected = float(cost) if status == "ok" else np.nan
    np.testing.assert_allclose(runs.regret / 1e12 + runs.optimal_cost, expected, rtol=1e-3)
