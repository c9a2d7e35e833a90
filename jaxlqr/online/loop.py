"""A controller in a user's own loop, where no true plant is known."""

import os
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import controllers
from jaxlqr.controllers.base import Block, Controller, Known, columns
from jaxlqr.core import checks
from jaxlqr.core.errors import InputError
from jaxlqr.core.lanes import precise
from jaxlqr.core.node import without_timing
from jaxlqr.engine import agent as agents
from jaxlqr.engine import noise, preflight
from jaxlqr.hints import Hint, NoHint, Query
from jaxlqr.plants.problem import Plant, as_numpy
from jaxlqr.storage import files
from jaxlqr.storage.description import build, describe, fingerprint


class _State(NamedTuple):
    agent: agents.Agent
    t: Any  # the coming step
    x: Any  # the last step's state and input
    u: Any


def _update(
    controller: Controller, known: Known, key: Array, state: _State, hinted: Any, asked: set[Block]
) -> agents.Agent:
    def answer(hint: Hint, block: Block, query: Query) -> Array:
        if isinstance(hint, NoHint):
            return query.estimate
        asked.add(block)
        return query.estimate if hinted is None else hinted

    return agents.update(controller, known, state.agent, state.t, key, answer, jnp.array(True))


@jax.jit
@precise
def _step(
    controller: Controller,
    known: Known,
    key: Array,
    state: _State,
    x: Array,
    scheduled: Array,
    hinted: Any,
) -> _State:
    sums = state.agent.sums
    y = jnp.concatenate([state.x, state.u - sums.gain @ state.x])  # zero before step 1
    seen = state._replace(
        agent=state.agent._replace(sums=sums.plus(state.t > 1, jnp.outer(y, y), jnp.outer(x, y)))
    )
    agent = jax.lax.cond(
        scheduled, lambda: _update(controller, known, key, seen, hinted, set()), lambda: seen.agent
    )
    agent = agents.abort(controller, agent, x @ x > agent.policy.state_bound, state.t)
    return _State(
        agent, state.t + 1, x, agent.policy.gain @ x + agents.probe(agent.policy, key, state.t)
    )


class Online:
    """Feed it each measured state with `step`, and apply the input that it returns.

    Q, R, `sigma` and `noise_cov` are as in `Plant`. Its exploration is that of run `index` of
    `simulate(..., seed=seed)`. It computes in float64.
    """

    def __init__(
        self,
        controller: Controller,
        Q: Any,
        R: Any,
        sigma: float = 1.0,
        *,
        noise_cov: Any = None,
        seed: int = 0,
        index: int = 0,
    ) -> None:
        preflight.check_controller(controller)
        if controller.K0 is None:
            raise InputError(
                "The optimal controller needs the true plant. Use controllers.fixed(K)."
            )
        m, n = controller.K0.shape
        controller.check_shapes(n, m)
        blank = as_numpy(Plant(np.zeros((n, n)), np.zeros((n, m)), Q, R, sigma, noise_cov))
        seed, index = preflight.check_seed(seed), checks.whole("index", index, low=0)
        self._controller = controller
        self._arguments = {
            "Q": blank.Q,
            "R": blank.R,
            "sigma": blank.sigma,
            "noise_cov": blank.noise_cov,
            "seed": seed,
            "index": index,
        }
        self._updates, self._planned = controller.update_times(1), 1
        self._hint: np.ndarray | None = None
        asked: set[Block] = set()
        with jax.enable_x64(True):
            known = Known(blank.Q, blank.R, blank.covariance)
            key = noise.seed_key(noise.seed_words(seed), index)
            self._fixed: tuple[Controller, Known, Array] = jax.device_put(
                (as_numpy(without_timing(controller)), known, key)
            )
            self._state = _State(
                agents.start(*self._fixed[:2]), np.int64(1), np.zeros(n), np.zeros(m)
            )
            self._state = jax.device_get(self._state)
            jax.eval_shape(lambda: _update(*self._fixed, jax.device_put(self._state), None, asked))
        if len(asked) > 1:
            raise InputError(
                "Online takes a hint about A or about B, but this controller asks for both."
            )
        self._block = asked.pop() if asked else None

    @property
    def time(self) -> int:
        """The step that the next call of `step` plays. The first is 1."""
        return int(self._state.t)

    @property
    def gain(self) -> np.ndarray:
        """The gain in force, with u = K x."""
        return np.array(self._state.agent.policy.gain)

    @property
    def model(self) -> tuple[np.ndarray, np.ndarray]:
        """The latest model (A, B)."""
        model = np.array(self._state.agent.policy.model)
        return model[:, : len(model)], model[:, len(model) :]

    @property
    def aborted(self) -> bool:
        """Whether the guard has tripped, so that K0 is played for good."""
        return bool(self._state.agent.abort_time)

    @property
    def needs_hint(self) -> bool:
        """Whether the next call of `step` must bring a hint."""
        return bool(self._block) and self._hint is None and not self.aborted and self._scheduled()

    def _scheduled(self) -> bool:
        if self.time > self._planned:
            self._planned = 2 * self.time
            self._updates = self._controller.update_times(self._planned)
        place = np.searchsorted(self._updates, self.time)
        return self.time in self._updates[place : place + 1]

    def _vector(self, name: str, value: Any, like: np.ndarray) -> np.ndarray:
        vector = checks.array(name, value).astype(np.float64).reshape(-1)
        checks.check_shape(name, vector, like.shape, f"K0 has shape {self.gain.shape}")
        return vector

    def _checked_hint(self, hint: Any) -> np.ndarray:
        if self._block is None:
            raise InputError("This controller takes no hint. Leave it out.")
        n = len(self._state.x)
        matrix = checks.matrix("hint", hint, column=n > 1).astype(np.float64)
        shape = self._state.agent.policy.model[:, columns(self._block, n)].shape
        checks.check_shape("hint", matrix, shape, f"it is an estimate of {self._block}")
        return matrix

    def step(self, x: Any, hint: Any = None, *, applied: Any = None) -> np.ndarray:
        """Take the measured state, and return the input. A refused call changes nothing.

        `hint` is your estimate of B, or of A for `hint_a`; the next update uses the latest one.
        `applied` is the input that really acted in the last step, if it was not the one returned.
        """
        state, scheduled = self._state, self._scheduled()
        x = self._vector("The measured state", x, state.x)
        if applied is not None and self.time > 1:
            state = state._replace(u=self._vector("applied", applied, state.u))
        if hint is None and self.needs_hint:
            raise InputError(
                f"Step {self.time} is an update, and needs hint=, an estimate of {self._block}."
            )
        hint = self._hint if hint is None else self._checked_hint(hint)
        hinted = hint
        if hint is None and self._block:
            hinted = state.agent.policy.model[:, columns(self._block, len(x))]  # never read
        with jax.enable_x64(True):
            state = jax.device_get(_step(*self._fixed, state, x, scheduled, hinted))
        if not (
            np.isfinite(state.u).all()
            and np.isfinite(state.agent.sums.gram).all()
            and np.abs(x).max() < 1e100
        ):
            raise InputError(
                "This state gives no finite input, so it was not taken in. Check its size."
            )
        updated = state.agent.epoch > self._state.agent.epoch
        self._state, self._hint = state, None if updated else hint
        return np.array(state.u)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to a file, atomically."""
        header = describe(
            {"controller": self._controller, "arguments": self._arguments, "hint": self._hint}
        )
        files.write_arrays(Path(path), "online", header, _named_leaves(self._state))

    @classmethod
    def load(cls, path: str | os.PathLike[str], controller: Controller | None = None) -> Self:
        """Continue from a saved state. Pass `controller` if it was, or held, your own code."""
        header, arrays = files.read_arrays(Path(path), "online")
        if controller is None:
            try:
                controller = build(controllers, header["controller"])
            except InputError:
                raise InputError(
                    f"{path} was saved with your own controller or hint. Pass it as controller=."
                ) from None
        elif fingerprint(describe(controller)) != fingerprint(header["controller"]):
            raise InputError(f"{path} was saved with a different controller. Pass the same one.")
        online = cls(controller, **header["arguments"])
        leaves = [arrays[name] for name in _named_leaves(online._state)]
        online._state = jax.tree.unflatten(jax.tree.structure(online._state), leaves)
        online._hint = None if header["hint"] is None else np.array(header["hint"])
        return online


def _named_leaves(state: _State) -> dict[str, Any]:
    return {
        f"state{jax.tree_util.keystr(path)}": leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
