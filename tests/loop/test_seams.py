"""What the seams let through: a sensor, a matrix of exploration, and records that grow."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import lqr

import jaxlqr
from jaxlqr import InputError, controllers, simulate
from jaxlqr._base.record import Record
from jaxlqr.engines import noise
from jaxlqr.plants.world import Wrapper

PLANT = jaxlqr.Plant([[0.9, 0.2], [0, 0.7]], [[1.0, 0.3], [0.0, 1.0]], [1, 2], 0.5)
K0 = -0.2 * np.eye(2)
SPREAD = np.array([[0.5, 0.0], [0.2, 0.1]])
HORIZON, UPDATES = 300, (20, 80)


class Fading(Wrapper):
    """A sensor that reads large states low."""

    def measurement(self, x):
        return 3 * jnp.tanh(x / 3)


class ByMatrix(controllers.Learner):
    def choose(self, fit, view):
        return super().choose(fit, view)._replace(exploration=SPREAD / view.epoch)


def in_numpy(measure, *, learns):
    """Return the cost and the inputs of `ByMatrix`, or of the optimal gain, for seed 0."""
    with jax.enable_x64(True):
        key = noise.seed_keys(0, np.zeros(1, int)).T
        draws = noise.block(key, np.zeros(1, int), HORIZON + 2, noise.streams(2, 2), float)
    w, eta = np.hsplit(np.asarray(draws)[..., 0], 2)
    best = lqr(PLANT.A, PLANT.B, PLANT.Q, PLANT.R)[1]
    K, E = (K0, np.eye(2)) if learns else (best, np.zeros((2, 2)))
    x, W, cross, cost, inputs = np.zeros(2), np.eye(4), np.zeros((2, 4)), 0.0, []
    for t in range(1, HORIZON + 1):
        if learns and t in UPDATES:
            K = lqr(*np.hsplit(cross @ np.linalg.inv(W), 2), PLANT.Q, PLANT.R)[1]
            E = SPREAD / (UPDATES.index(t) + 1)
        u = K @ measure(x) + E @ eta[t]
        z = np.r_[measure(x), u]
        cost += x @ PLANT.Q @ x + u @ PLANT.R @ u
        x = PLANT.A @ x + PLANT.B @ u + w[t]
        W += np.outer(z, z)
        cross += np.outer(measure(x), z)
        inputs.append(u)
    return cost, np.array(inputs)


def test_a_rule_may_explore_by_a_matrix():
    runs = simulate(PLANT, ByMatrix(K0, warmup=20), HORIZON, 4, times=[HORIZON])
    cost, _ = in_numpy(lambda x: x, learns=True)
    np.testing.assert_allclose(runs.regret[0, -1], cost - HORIZON * runs.optimal_cost, rtol=1e-9)


@pytest.mark.slow
def test_a_multiple_of_the_identity_explores_as_that_number_does_under_every_part():
    class Scaled(controllers.hint_a):
        shape: float = 1.0

        def choose(self, fit, view):
            return super().choose(fit, view)._replace(exploration=self.shape / view.time)

    for options in {"start": "safe", "memory": 400}, {"explore_until": 250, "doubt": 0.25}:
        named = {
            "number": Scaled(K0, 3.0, **options),
            "matrix": Scaled(K0, 3 * np.eye(2), **options),
        }
        number, matrix = simulate(PLANT, named, 1000, 4, times=[1000]).regret
        np.testing.assert_allclose(matrix, number, rtol=1e-9)


def test_a_rule_on_the_host_is_refused_a_matrix():
    class OnHost(controllers.Learner):
        on_host = True

        def choose(self, fit, view):
            return controllers.Choice(K0, fit.model, True, SPREAD)

    with pytest.raises(InputError, match="exploration must be one number"):
        simulate(PLANT, OnHost(K0, warmup=20), HORIZON, 4, times=[HORIZON])


@pytest.mark.slow
def test_the_law_and_the_sums_see_what_the_world_measures():
    def measure(x):
        return 3 * np.tanh(x / 3)

    world, learner = Fading(PLANT), ByMatrix(K0, warmup=20)
    cost, inputs = in_numpy(measure, learns=True)
    regret = simulate(world, learner, HORIZON, 4, times=[HORIZON]).regret[0, -1]
    assert regret == pytest.approx(cost - in_numpy(measure, learns=False)[0], rel=1e-9)
    np.testing.assert_allclose(jaxlqr.trajectory(world, learner, HORIZON).u, inputs, atol=1e-9)
    # This sensor never shows ‖x‖² > 18, although the state is often there.
    guarded = simulate(Fading(PLANT.replace(sigma=3.0)), learner.replace(state_bound=18.0), 300, 4)
    assert (guarded.abort_reason != "state").all() and (guarded.peak_state**2 > 18).all()
    with pytest.raises(InputError, match="leap needs a linear plant"):
        simulate(world, learner, HORIZON, 4, method="leap")


def test_a_record_that_has_grown_still_serves_a_program_of_its_release():
    class Grown(Record, unpacks=2):
        gain: float
        size: float = 0.0
        later: float | None = None

    gain, size = old = Grown(1.0)
    assert (gain, size, len(old), old) == (1.0, 0.0, 2, (1.0, 0.0))
    assert Grown(*old) == Grown(**old._asdict()) == Grown._make([1.0, 0.0])
    assert jax.tree.leaves(old) == [1.0, 0.0]
    new = jax.jit(lambda record: record._replace(size=2.0))(Grown(1.0, later=3.0))
    assert (*new, new.later) == (1.0, 2.0, 3.0)
    with pytest.raises(ValueError, match="sise"):
        old._replace(sise=1.0)
    with pytest.raises(TypeError, match="Expected 2"):
        Grown._make([1.0])
    with pytest.raises(AttributeError):
        del old.gain


def test_a_public_record_is_pickled_with_the_fields_that_it_has_gained():
    Q, R, covariance = known = pickle.loads(pickle.dumps(controllers.Known(1, 2, 3, S=4)))
    assert (Q, R, covariance, known.S) == (1, 2, 3, 4)


def test_a_subclass_of_two_learners_has_the_model_of_one_and_the_noise_of_the_other():
    class Both(controllers.hint_b, controllers.certainty_equivalent):
        pass

    class ByHand(controllers.hint_b):
        def choose(self, fit, view):
            return super().choose(fit, view)._replace(exploration=view.time**-0.25)

    both, by_hand = simulate(PLANT, {"both": Both(K0), "by hand": ByHand(K0)}, HORIZON, 4).regret
    np.testing.assert_allclose(both, by_hand, rtol=1e-9)


def test_a_subclass_may_call_its_rule_with_other_arguments():
    class Passing(controllers.Learner):
        def decide(self, policy, memory, view):
            fit = view.sums.fit(*self.penalty(view.known))
            return self.choose(fit, view, policy.gain), memory

        def choose(self, fit, view, last):
            return controllers.Choice(last, fit.model, True)

    inputs = jaxlqr.trajectory(PLANT, Passing(K0, warmup=20), 40)
    np.testing.assert_allclose(inputs.u[19:], inputs.x.values[19:40] @ K0.T, atol=1e-12)
