"""A controller in a user's own loop, where no true plant is known."""

import math
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import controllers
from jaxlqr._base import checks, user_code
from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.node import static, without_timing
from jaxlqr._base.types import ArrayLike, Matrix
from jaxlqr._base.user_code import afresh, holds_user_code
from jaxlqr._compile.programs import Effort, Program, digest_of_text
from jaxlqr._kernels.lanes import precise
from jaxlqr.controllers.contract.controller import (
    CAUSES,
    REASONS,
    Block,
    Controller,
    Fallback,
    columns,
    control_law,
    trips_guard,
)
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.parts.safe_start import HOLDS
from jaxlqr.engines import noise
from jaxlqr.hints import Hint, NoHint, Query, StandardError
from jaxlqr.loop import agent as agents
from jaxlqr.loop import preflight
from jaxlqr.loop.hinting import HintSource
from jaxlqr.loop.setup import fallback_of, known_of, localise, rounded
from jaxlqr.online import witness
from jaxlqr.online.timetable import Timetable
from jaxlqr.plants.problem import Plant, as_numpy
from jaxlqr.plants.units import Units, given_units
from jaxlqr.results import files
from jaxlqr.results.description import build, describe, differences, fingerprint, without_code

_HUGE = 1e100  # below this, the squares of a state or an input cannot overflow
_DRAWN = 1024  # steps of exploration at a time


class _State(NamedTuple):
    """In the controller's units."""

    agent: agents.Agent
    t: Any  # the coming step
    x: Any  # the last step's state and input
    u: Any


class _Fixed(NamedTuple):
    controller: Controller
    known: Known
    fallback: Fallback
    units: Units
    key: Any


class _Supplied(HintSource):
    """The caller's hint, in its place within (A B)."""

    hinted: Array
    asked: set[Block] = static()  # gains each block that is asked for

    def answer(self, hint: Hint, block: Block, query: Query, outward: Any) -> Array:
        if isinstance(hint, StandardError):  # the declared hint tells how noisy the caller's is
            return hint(query)
        if isinstance(getattr(hint, "inner", hint), NoHint):
            return query.estimate
        self.asked.add(block)
        return self.hinted[:, columns(block, len(self.hinted))]


def _offer(asked: set[Block], fixed: _Fixed, agent: agents.Agent, t: Array, hinted: Array) -> Any:
    context = agents.Context(*fixed[:4], _Supplied(hinted, asked))
    return agents.update(context, agent, t, fixed.key, jnp.array(True))


def _trip(fixed: _Fixed, agent: agents.Agent, t: Array) -> agents.Agent:
    return agents.trip_on_state(fixed.fallback, agent, jnp.array(True), t)


def _draw(fixed: _Fixed, first: Array) -> Array:
    streams = noise.streams(0, len(fixed.known.R))
    return noise.block(fixed.key[:, None], first[None], _DRAWN, streams, float)[..., 0]


_START, _UPDATE, _TRIP, _DRAW = (
    Program(precise(function), Effort.ROUGH)
    for function in (agents.start, lambda *args: _offer(set(), *args), _trip, _draw)
)


def _compiled(program: Program, *like: Any) -> Callable[..., Any]:
    """Compile now. What is returned keeps this trace and this device, whatever JAX is told."""
    lowered = program.lowered(*jax.tree.flatten(like))
    lowered.compile()
    return lambda *args: lowered.run(jax.tree.leaves(args))


class Online:
    """A controller in your own loop, where no true plant is known.

    Feed it each measured state with `step`, and apply the input that it returns. It computes in
    float64. A rule of your own is compiled as it stands when the loop is made.

    Args:
        controller: Any controller but `optimal`, with no `free_warmup`.
        Q: The state's weight, as in `Plant`.
        R: The input's weight.
        sigma: The noise's standard deviation; 1.
        noise_cov: The noise's covariance, in place of `sigma`; None.
        S: The cost's cross term; None.
        seed: With `index`, picks the exploration of that seed of `simulate`; 0.
        index: See `seed`; 0.

    Raises:
        InputError: If the controller needs the true plant, or asks for hints about both A and B.

    Example:
        >>> online = jaxlqr.Online(controllers.hint_b(-0.4, start="safe"), Q=1, R=1)
        >>> x, generator = 0.0, np.random.default_rng(0)
        >>> for _ in range(1000):
        ...     u = online.step(x, hint=1.0 if online.needs_hint else None)
        ...     x = 0.9 * x + u + generator.normal()  # your machine goes here
        >>> online.time, online.aborted
        (1001, False)
    """

    @afresh
    def __init__(
        self,
        controller: Controller,
        Q: ArrayLike,
        R: ArrayLike,
        sigma: float = 1.0,
        *,
        noise_cov: ArrayLike | None = None,
        S: ArrayLike | None = None,
        seed: int = 0,
        index: int = 0,
    ) -> None:
        preflight.check_controller(controller)
        if controller.K0 is None:
            raise InputError(
                "The optimal controller needs the true plant. Use controllers.fixed(K)."
            )
        if controller.run_traits().free_steps or controller.K0.ndim > 2:
            raise InputError(
                "Online runs one real plant, which it cannot reset: it takes one K0, and no "
                "free_warmup. Give an earlier log as data=(x, u)."
            )
        m, n = controller.K0.shape
        controller.check_shapes(n, m)
        blank = as_numpy(Plant(np.zeros((n, n)), np.zeros((n, m)), Q, R, sigma, noise_cov, S=S))
        seed = preflight.check_seed(seed)
        index = preflight.check_index(index)
        self._scope = user_code.current()  # it keeps a user's rule as it stands now
        self._arguments = {
            "Q": blank.Q,
            "R": blank.R,
            "sigma": blank.sigma,
            "noise_cov": blank.noise_cov,
            "S": blank.S,
            "seed": seed,
            "index": index,
        }
        self._timetable = Timetable(controller)
        self._ahead = 0, False  # a step before which there is no update, and whether it has one
        self._hint: np.ndarray | None = None
        self._noise = -_DRAWN, np.zeros((0, m))  # a first step, and the exploration from it on
        given = known_of(blank)
        local, known, self._units = localise(as_numpy(without_timing(controller)), given)
        units = self._units or given_units(n + m, known.Q)
        key = noise.seed_keys(seed, np.array([index]))[0]
        fixed = _Fixed(rounded(local, float), known, fallback_of(local, known), units, key)
        self._fixed = fixed
        asked: set[Block] = set()

        @precise
        def first_update(fixed: _Fixed, t: Array, agent: agents.Agent) -> Any:
            first = agents.start(fixed.controller, fixed.known)
            return first, _offer(asked, fixed, agent, t, jnp.asarray(agent.policy.model))

        self._description = describe(controller)
        self._first = agent = self._run(_START, fixed.controller, known)
        self._state = _State(agent, 1, np.zeros(n), np.zeros(m))
        self._text = None
        with jax.enable_x64(True):
            if self._scope:
                self._text = digest_of_text(first_update, fixed, np.int64(1), agent)
            else:
                jax.eval_shape(first_update, fixed, np.int64(1), agent)
            # Compile now, so that no step waits for it, and no later edit reaches this loop.
            step = fixed, agent, np.int64(1), agent.policy.model
            self._update = _compiled(_UPDATE, *step)
            self._trip = _compiled(_TRIP, *step[:3])
            self._draw = _compiled(_DRAW, *step[:3:2])
        if len(asked) > 1:
            raise InputError(
                "Online takes a hint about A or about B, but this controller asks for both."
            )
        self._block = asked.pop() if asked else None

    def _run(self, program: Callable[..., Any], *args: Any) -> Any:
        with jax.enable_x64(True), user_code.within(self._scope):
            return jax.tree.map(np.asarray, program(*args))

    @property
    def time(self) -> int:
        """The step that the next call of `step` plays. The first is 1."""
        return int(self._state.t)

    @property
    def gain(self) -> np.ndarray:
        """The gain in force, with u = K x."""
        return np.asarray(self._fixed.units.gain(self._state.agent.policy.gain, back=True))

    @property
    def model(self) -> tuple[np.ndarray, np.ndarray]:
        """The latest model (A, B)."""
        model = np.asarray(self._fixed.units.model(self._state.agent.policy.model, back=True))
        return model[:, : len(model)], model[:, len(model) :]

    @property
    def aborted(self) -> bool:
        """Whether the guard has tripped, so that K0 is played for good."""
        return bool(self._state.agent.abort_time)

    @property
    def abort_reason(self) -> str:
        """Why it aborted: "gain", "state" or "no solution". It is "" if it has not."""
        return REASONS[self._state.agent.reason * self.aborted]

    @property
    def trips(self) -> int:
        """How often the guard has tripped."""
        return int(self._state.agent.trips)

    def _event(self, name: str, agent: agents.Agent | None = None) -> int:
        state = (agent or self._state.agent).state
        return int(self._fixed.controller.run_events(state).get(name, 0))

    @property
    def leaving_time(self) -> int:
        """Under `start="safe"`, the first step played with another gain than K0; 0 before that."""
        return self._event("leaving_time")

    @property
    def hold_reason(self) -> str:
        """Under `start="safe"`, why the last update kept the gain in force, or ""."""
        return HOLDS[self._event("hold_reason")]

    @property
    def hint_rejected(self) -> bool:
        """With `doubt`, whether the last update found that the data contradict the hint."""
        return bool(self._event("hint_rejected"))

    @property
    def hint_rejection_time(self) -> int:
        """With `doubt`, the step at which the hint was first rejected, or 0."""
        return self._event("hint_rejection_time")

    @property
    def needs_hint(self) -> bool:
        """Whether the next call of `step` must bring a hint."""
        return bool(self._block) and self._hint is None and not self.aborted and self._scheduled()

    def _scheduled(self) -> bool:
        if self.time > self._ahead[0]:
            self._ahead = self._timetable.next_from(self.time)
        return self._ahead == (self.time, True)

    def _vector(self, name: str, value: Any, part: slice, like: np.ndarray) -> np.ndarray:
        """Return a checked state or input, in the controller's units."""
        is_plain = type(value) is np.ndarray and value.dtype == float and value.shape == like.shape
        if not (is_plain and math.isfinite(sum(value.tolist()))):
            value = checks.array(name, value).astype(np.float64).reshape(-1)
            checks.check_shape(name, value, like.shape, f"K0 has shape {self.gain.shape}")
        return value.copy() if self._units is None else self._units.inward[part, part] @ value

    def _exploration(self, t: int) -> np.ndarray:
        if not 0 <= t - self._noise[0] < _DRAWN:
            first = t - t % _DRAWN
            self._noise = first, self._run(self._draw, self._fixed, np.int64(first))
        return self._noise[1][t - self._noise[0]]

    def _checked_hint(self, hint: Any) -> Matrix:
        if self._block is None:
            raise InputError("This controller takes no hint. Leave it out.")
        n = len(self._state.x)
        matrix = checks.matrix("hint", hint, column=n > 1).astype(np.float64)
        shape = self._state.agent.policy.model[:, columns(self._block, n)].shape
        checks.check_shape("hint", matrix, shape, f"it is an estimate of {self._block}")
        return matrix

    def step(self, x: Any, hint: Any = None, *, applied: Any = None) -> np.ndarray:
        """Take the measured state, and return the input. A refused call changes nothing.

        `hint` is your estimate of B, A or (A B), as the controller asks. An update uses the latest.
        `applied` is the input that really acted in the last step, if it was not the one returned.
        """
        before, t, last, u = self._state
        n = len(self._state.x)
        x = self._vector("The measured state", x, slice(n), last)
        if applied is not None and t > 1:
            u = self._vector("applied", applied, slice(n, None), u)
        if hint is None and self.needs_hint:
            raise InputError(
                f"Step {t} is an update, and needs hint=, an estimate of {self._block}."
            )
        hint = self._hint if hint is None else self._checked_hint(hint)
        agent = before
        size = math.hypot(*x.tolist())
        if size < _HUGE and math.hypot(*u.tolist()) < _HUGE:
            agent = agent._replace(sums=agent.sums.after_step(last, u, x) if t > 1 else agent.sums)
            agent = self._updated(agent, t, hint) if self._scheduled() else agent
            if trips_guard(size * size, np.asarray(agent.policy.state_bound)):
                agent = self._run(self._trip, self._fixed, agent, np.int64(t))
            u = control_law(agent.policy, x, self._exploration(t))
        if agent is before or not math.isfinite(sum(u.tolist())):
            raise InputError(
                "This state gives no finite input, so it was not taken in. Check its size."
            )
        self._state = _State(agent, t + 1, x, u)
        self._hint = hint if agent.epoch is before.epoch or agent.epoch == before.epoch else None
        if agent.trips is not before.trips and agent.trips > before.trips:
            self._announce(t, REASONS[agent.reason])
        if (
            agent.state is not before.state
            and self.hint_rejected
            and not self._event("hint_rejected", before)
        ):
            warn(
                f"At step {t} the data contradict the hint, so the controller goes by its own fit "
                "and explores more. It tests the hint again at each update. Check its source."
            )
        return u.copy() if self._units is None else self._units.outward[n:, n:] @ u

    def _updated(self, agent: agents.Agent, t: int, hint: np.ndarray | None) -> agents.Agent:
        if self.aborted:
            return agent
        hinted = np.zeros_like(agent.policy.model)
        if self._block:
            hinted[:, columns(self._block, len(hinted))] = hint
        agent, sound = self._run(self._update, self._fixed, agent, np.int64(t), hinted)
        if not sound:
            raise InputError(
                f"The update at step {t} gave no finite gain, so the step was not taken."
            )
        return agent

    def _announce(self, t: int, reason: str) -> None:
        sequel = (
            "aborted, and plays K0 from now on. With recover=True it would try again"
            if self.aborted
            else "warms up again until its next update"
        )
        warn(f"At step {t} {CAUSES[reason]}. The controller {sequel}.")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to a file, atomically."""
        header = describe({"arguments": self._arguments, "hint": self._hint})
        header["controller"] = self._description
        if self._scope:
            planned = self._timetable.up_to(witness.LOOKAHEAD * self.time)
            header["signs"] = self._signs(planned)._asdict()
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
        stated = without_code(header["controller"]), without_code(describe(controller))
        difference = next(differences(*stated), None)
        if difference:
            raise _another_controller(path, difference)
        online = cls(controller, **header["arguments"])
        # What a format version did not store keeps its first value.
        # Up to version 3, the notes of `doubt` lay among the learner's own state.
        leaves = [
            arrays.get(name, arrays.get(name.replace(".notes.", "."), first))
            for name, first in _named_leaves(online._state).items()
        ]
        state = jax.tree.unflatten(jax.tree.structure(online._state), leaves)
        trips = np.maximum(state.agent.trips, state.agent.abort_time > 0)
        online._state = state._replace(t=int(state.t), agent=state.agent._replace(trips=trips))
        online._hint = None if header["hint"] is None else np.array(header["hint"])
        if holds_user_code(controller):
            saved = header.get("signs", {"source": fingerprint(header["controller"])})
            reach = witness.LOOKAHEAD * online.time
            planned = online._timetable.up_to(reach)
            if header["format_version"] < 4:  # it noted no program's text, and the times as asked
                saved.pop("trace", None)
                planned = controller.run_updates(reach)
            difference = witness.difference(witness.Signs(**saved), online._signs(planned))
            if difference:
                raise _another_controller(path, difference)
        return online

    def _signs(self, planned: np.ndarray) -> witness.Signs:
        """Return what tells the user's code in this loop from other code."""

        def update(agent: agents.Agent, t: int, hinted: np.ndarray) -> agents.Agent:
            return self._run(self._update, self._fixed, agent, np.int64(t), hinted)[0]

        starts = [(self._first, 1), (self._state.agent, self.time)]
        return witness.Signs(
            source=fingerprint(self._description),
            versions=witness.versions(),
            text=self._text,
            python=platform.python_version(),
            setup=fingerprint(describe([planned, self._fixed.fallback.recovers])),
            answers=witness.answers(update, starts, self._fixed.fallback),
        )


def _another_controller(path: object, difference: str) -> InputError:
    return InputError(
        f"{path} was saved with a different controller: {difference}. Pass the same one."
    )


def _named_leaves(state: _State) -> dict[str, Any]:
    return {
        f"state{jax.tree_util.keystr(path)}": leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
