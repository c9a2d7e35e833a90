"""A researcher's own controller."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import lqr, problem

import jaxlqr
from jaxlqr import InputError, controllers, simulate
from jaxlqr.controllers import Choice

PLANT, K0 = problem()
RUN = {"horizon": 3500, "seeds": 70, "times": [3500]}


class Averaging(controllers.Learner):
    """Plays the mean of its last gain and the fit's."""

    def init_carry(self, known):
        return jnp.asarray(self.K0)

    def choose(self, fit, view, carry):
        choice = super().choose(fit, view)
        gain = (carry + choice.gain) / 2
        return choice._replace(gain=gain), gain


class InScipy(Averaging):
    on_host = True

    def choose(self, fit, view, carry):
        assert type(fit.model) is np.ndarray
        gain = (carry + lqr(*np.hsplit(fit.model, [3]), view.known.Q, view.known.R)[1]) / 2
        return Choice(gain, fit.model, True), gain


class WithLapack(controllers.Learner):
    def choose(self, fit, view):
        values, vectors = jnp.linalg.eigh(gram := view.sums.zz + jnp.eye(len(fit.root)))
        model = jnp.linalg.solve(gram, view.sums.next_z.T).T / 2
        model += view.sums.next_z @ (vectors / values) @ vectors.T / 2
        return super().choose(fit._replace(model=model), view)


def test_a_rule_carries_state_in_jax_and_on_the_host():
    runs = simulate(PLANT, {"jax": Averaging(K0), "host": InScipy(K0)}, **RUN)
    np.testing.assert_allclose(runs.pseudo_regret[0], runs.pseudo_regret[1], rtol=1e-9)
    assert (runs.status == "ok").all()
    online, expected = jaxlqr.Online(InScipy(K0, warmup=20), PLANT.Q, PLANT.R), K0
    for t, x in enumerate(np.random.default_rng(0).normal(size=(80, 3)), 1):
        online.step(x)
        if t in (20, 80):
            expected = (expected + lqr(*online.model, PLANT.Q, PLANT.R)[1]) / 2
    np.testing.assert_allclose(online.gain, expected, rtol=1e-9)


@pytest.mark.slow
def test_a_host_rule_raises_its_own_errors_and_refuses_gradients(x64):
    class Failing(controllers.Learner):
        on_host = True

        def choose(self, fit, view):
            raise ZeroDivisionError("mine")

    with pytest.raises(ZeroDivisionError, match="mine"):
        simulate(PLANT, Failing(K0), **RUN)
    with pytest.raises(InputError, match="InScipy runs on the host"):
        jax.grad(jaxlqr.expected_regret)(PLANT, InScipy(K0), 300, seeds=2)


@pytest.mark.parametrize("n", [3, pytest.param(8, marks=pytest.mark.slow)])
def test_lapack_calls_on_every_core_finish(n):
    plant, gain = jaxlqr.Plant(0.9 * np.eye(n), np.eye(n), 1, 1), np.zeros((n, n))
    named = {"own": WithLapack(gain), "built in": controllers.greedy(gain)}
    regret = simulate(plant, named, 3500, 2048, times=[3500]).pseudo_regret
    np.testing.assert_allclose(regret[0], regret[1], rtol=1e-9)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c, k: (c._replace(gain=c.gain[:2]), k), r"gain .* \(2, 3\), but must .* \(3, 3\)"),
        (lambda c, k: (c._replace(model=c.gain), k), r"model .* \(3, 3\), but must .* \(3, 6\)"),
        (
            lambda c, k: (c._replace(exploration=k[0]), k),
            r"exploration .* \(3,\), but must .* \(\)",
        ),
        (lambda c, k: (c, k[0]), r"carry has shape \(3,\), but must keep \(3, 3\)"),
        (lambda c, k: (c, (k, k)), "carry has the structure"),
        (lambda c, k: c, "must return a controllers.Choice and the next carry"),
    ],
)
def test_what_a_rule_returns_is_checked(spoil, message):
    class Spoiled(Averaging):
        def choose(self, fit, view, carry):
            return spoil(*super().choose(fit, view, carry))

    with pytest.raises(InputError, match=message):
        simulate(PLANT, Spoiled(K0), **RUN)
