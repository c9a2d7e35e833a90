"""The host's programs: the solvers' second tier, the tape, and calls back to a user's code."""

import threading
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from common import problem

import jaxlqr
from jaxlqr import controllers, simulate
from jaxlqr._compile import chunks
from jaxlqr._compile.programs import Effort
from jaxlqr._compile.tape import Tape
from jaxlqr._kernels.lanes import if_any
from jaxlqr._kernels.tiers import careful

PLANT, K0 = problem("wang_janson")


def driving(seeds):
    return chunks.driving(seeds, Effort.ROUGH, chunks.Common(), lambda: None)


def variance(F):
    return jaxlqr.lyapunov(F, jnp.eye(len(F))).X[0, 0]


def under_a_condition(F):
    return if_any(F[0, 0] != 0, lambda: variance(F), jnp.zeros(()))


def within_a_loop(F):
    return jax.lax.fori_loop(0, 2, lambda _, last: variance(F), jnp.zeros(()))


@pytest.mark.parametrize("function", [variance, under_a_condition, within_a_loop])
def test_a_doubtful_answer_is_solved_again_wherever_the_solver_stands(function, x64):
    """The powers of this companion matrix swell by 10⁶ before they fall."""
    poles = np.poly([0.95] * 6)
    hard = np.vstack([-poles[1:], np.eye(5, 6)])
    easy = 0.5 * np.eye(6)
    # The first state is each entry of the noise, passed through a filter.
    impulse = np.eye(1, 4000)[0]
    tops = [[1.0], *(np.r_[0, -poles[k:]] for k in range(2, 7))]
    exact = sum(np.sum(scipy.signal.lfilter(top, poles, impulse) ** 2) for top in tops)
    with driving(2):
        found = chunks.call(function, np.stack([easy, hard]))
        with careful(False):
            hasty = chunks.call(variance, np.stack([easy, hard]))
    np.testing.assert_allclose(found, [4 / 3, exact], rtol=1e-6)
    assert not np.isclose(hasty[1], exact, rtol=1e-6)


def test_the_tape_adds_up_every_use_of_an_array(x64):
    x = np.array([0.3, 2.0])
    tape = Tape()
    with driving(2), chunks.noting(tape):
        sine = chunks.call(jnp.sin, x)
        total = chunks.call(jnp.add, chunks.call(jnp.multiply, sine, x), sine)
        chunks.call(jnp.log, x - 9)  # whose NaN reaches nothing
        (slope,) = tape.gradient(total, x)
    np.testing.assert_allclose(slope, np.cos(x) * (x + 1) + np.sin(x), rtol=1e-14)


@pytest.mark.slow
def test_a_while_loop_that_no_parameter_reaches_has_a_sensitivity():
    class Halving(controllers.Learner):
        first: float = 4.0

        def choose(self, fit, view):
            size = jax.lax.while_loop(lambda s: s > 0.3, lambda s: s / 2, self.first)
            return super().choose(fit, view)._replace(exploration=size)

    found = jaxlqr.sensitivity(PLANT, Halving(K0), 300, 8, parameters="R", difference=1e-6)
    np.testing.assert_allclose(found.table.gradient, found.table.difference, rtol=1e-5)


def test_a_rule_on_the_host_may_call_jaxlqr_in_the_precision_of_the_run():
    class Calling(controllers.Learner):
        on_host = True

        def choose(self, fit, view):
            model = view.sums.fit(1.0, 0 * fit.model).model
            found = jaxlqr.dare(model[:, :2], model[:, 2:], view.known.Q, view.known.R)
            return controllers.Choice(found.K, model, found.ok)

    named = {"host": Calling(K0), "built in": controllers.greedy(K0)}
    on_host, built_in = simulate(PLANT, named, 300, 8, times=[300], chunk_size=4).regret
    np.testing.assert_allclose(on_host, built_in, rtol=1e-9)


def test_a_rule_on_the_host_runs_on_no_thread_of_jaxlib():
    """There it would hold a thread that its own batched LAPACK calls then wait for."""

    class Looking(controllers.Learner):
        on_host = True

        def choose(self, fit, view):
            callers.append(traceback.extract_stack()[0].filename)
            values = np.asarray(jnp.linalg.eigvalsh(jnp.ones((64, 30, 30))))
            return controllers.Choice(K0, fit.model, True, values.max() / 300)

    callers = []
    assert simulate(PLANT, Looking(K0), 300, 16, chunk_size=8).regret.notnull().all()
    assert set(callers) == {threading.__file__}


class Unused(controllers.Learner):
    """Its carry is ‖0‖, whose slope is NaN, and which nothing reads."""

    size: float = 0.3

    def init_carry(self, known):
        return jnp.zeros(())

    def choose(self, fit, view, carry):
        choice = super().choose(fit, view)
        return choice._replace(exploration=self.size), jnp.linalg.norm(fit.model - choice.model)


class CallingBack(controllers.Learner):
    size: float = 0.3

    def choose(self, fit, view):
        t = view.time
        fade = jax.pure_callback(lambda t: np.asarray(t) ** -0.25, t, t, vmap_method="expand_dims")
        return super().choose(fit, view)._replace(exploration=self.size * fade)


def test_a_rules_own_callback_has_the_precision_of_the_run():
    class Fading(controllers.Learner):
        def choose(self, fit, view):
            return super().choose(fit, view)._replace(exploration=0.3 * view.time**-0.25)

    named = {"callback": CallingBack(K0), "traced": Fading(K0)}
    calling, traced = simulate(PLANT, named, 1000, 64, times=[1000]).regret
    np.testing.assert_allclose(calling, traced, rtol=1e-11)
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
@pytest.mark.exhaustive(but=["Unused"])
@pytest.mark.parametrize("kind", [Unused, CallingBack])
def test_what_has_no_slope_and_needs_none_leaves_a_sensitivity_whole(kind):
    found = jaxlqr.sensitivity(
        PLANT, kind(K0), 1000, 8, parameters="controller.size", difference=1e-6
    )
    np.testing.assert_allclose(found.table.gradient, found.table.difference, rtol=1e-5)
