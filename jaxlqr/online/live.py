"""A controller in a user's own loop, where no true plant is known."""

import math
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxlqr import controllers
from jaxlqr._base import checks, devices, user_code
from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.node import without_timing
from jaxlqr._base.types import ArrayLike, Matrix
from jaxlqr._base.user_code import afresh, holds_user_code
from jaxlqr._compile.programs import digest_of_text
from jaxlqr._kernels.lanes import precise
from jaxlqr.controllers.contract.controller import (
    CAUSES,
    REASONS,
    Block,
    Controller,
    columns,
)
from jaxlqr.controllers.contract.memory import as_compensator, order_of
from jaxlqr.controllers.contract.stepwise import InForce
from jaxlqr.controllers.parts.safe_start import HOLDS
from jaxlqr.engines import noise
from jaxlqr.loop import agent as agents
from jaxlqr.loop import preflight
from jaxlqr.loop.setup import fallback_of, known_of, localise, rounded
from jaxlqr.online import programs, witness
from jaxlqr.online.aim import Aim, as_targets
from jaxlqr.online.programs import DRAWN, Moment, compiled
from jaxlqr.online.state import State, by_policy, is_beyond_guard, with_last_step
from jaxlqr.online.timetable import Timetable
from jaxlqr.plants.problem import Plant, as_numpy
from jaxlqr.plants.units import given_units
from jaxlqr.results import files
from jaxlqr.results.description import build, describe, differences, fingerprint, without_code

_HUGE = 1e100  # below this, the squares of a state or an input cannot overflow
_NEWS = {
    "hint_rejected": "the data contradict the hint, so the controller explores more, and tests "
    "it again at each update. If it has doubt, it goes by its own fit. Check the hint's source.",
    "order_too_low": "the residuals are not white. If they stay so, the order is too low.",
}


class Online:
    """A controller in your own loop, where no true plant is known.

    Feed it each measured state with `step`, and apply the input that it returns. It computes in
    float64. A rule of your own is compiled as it stands when the loop is made. A learner on
    outputs, or any controller with a `Compensator`, is fed y instead, and takes only Q and R.

    Args:
        controller: Any controller but `optimal`, with no `free_warmup`.
        Q: The state's weight, as in `Plant`.
        R: The input's weight.
        sigma: The noise's standard deviation; 1.
        noise_cov: The noise's covariance, in place of `sigma`; None.
        S: The cost's cross term; None.
        target: The state to hold, of shape (n,), or a row for each step, of which the last holds
            on; None. With any target, if only 0, a learner also fits a load and feeds it forward.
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
        target: ArrayLike | None = None,
        seed: int = 0,
        index: int = 0,
    ) -> None:
        devices.local()
        preflight.check_controller(controller)
        if controller.K0 is None:
            raise InputError(
                "The optimal controller needs the true plant. Use controllers.fixed(K)."
            )
        if controller.run_traits().free_steps or len(controller.K0.shape) > 2:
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
        targets = None if target is None else as_targets(target, n)
        if targets is not None:
            preflight.check_no_log(controller)
            self._arguments["target"] = targets[0]  # the saved state has the rest
        self._has_outputs = bool(order_of(controller.K0)) or "state" not in controller.run_measures
        if self._has_outputs and (
            blank.sigma != 1 or any(v is not None for v in (noise_cov, S, target))
        ):
            raise InputError(
                "On outputs a controller is told only Q and R. Leave sigma, noise_cov, S and "
                "target out, and measure y and u from their operating point."
            )
        self._hint_shape: tuple[int, ...] = (n, n + m)
        self._timetable = Timetable(controller)
        self._ahead = 0, False  # a step before which there is no update, and whether it has one
        self._hint: np.ndarray | None = None
        self._noise = -DRAWN, np.zeros((0, m))  # a first step, and the exploration from it on
        given = known_of(blank)
        if self._has_outputs:
            given = given._replace(covariance=None)
        local, known, self._units = localise(as_numpy(without_timing(controller)), given)
        units = self._units or given_units(n + m, known.Q)
        key = noise.seed_keys(seed, np.array([index]))[0]
        fixed = programs.Fixed(rounded(local, float), known, fallback_of(local, known), units, key)
        self._fixed = fixed
        self._joint = known.joint
        self._law = fixed.controller.run_law()
        self._preview = self._law.preview if self._law else 0
        self._description = describe(controller)
        aim = None
        if targets is not None:
            rows = targets @ units.inward[:n, :n].T
            aim = Aim(rows, rows[0], 0.0)
        self._first = self._run(programs.START, fixed.controller, known, aim and aim.first)
        self._state = State(self._first, 1, np.zeros(n), np.zeros(m), aim)
        with jax.enable_x64(True):
            self._compile()

    def _compile(self) -> None:
        """Compile now, so that no step waits for it, and no later edit reaches this loop."""
        fixed = self._fixed
        agent, _, x, _, aim = self._state
        self._block: Block | None = None
        now = self._moment(agent, 1, x, np.zeros_like(self._state.u), aim, None)
        at_updates: programs.Asked = {}
        at_steps: programs.Asked = {}

        @precise
        def first_moves(fixed: programs.Fixed, agent: agents.Agent, now: Moment) -> Any:
            return (
                agents.start(fixed.controller, fixed.known),
                programs.offer(at_updates, fixed, agent, now.t, now.hinted),
                agent.acting and programs.act(at_steps, fixed, agent.acting, now),
            )

        trace = digest_of_text if self._scope else jax.eval_shape
        text = trace(first_moves, fixed, agent, now)
        self._text = text if self._scope else None
        asked = at_updates | at_steps
        if len(asked) > 1:
            raise InputError(
                "Online takes a hint about A or about B, but this controller asks for both."
            )
        self._block = next(iter(asked), None)
        if self._block == "response":
            self._hint_shape = asked[self._block]
            now = now._replace(hinted=self._hinted(None))
        self._asks_at_steps = bool(at_steps)
        self._update = compiled(programs.UPDATE, fixed, agent, now.t, now.hinted)
        self._trip = compiled(programs.TRIP, fixed, agent, now.t)
        self._draw = compiled(programs.DRAW, fixed, now.t)
        if self._law:
            self._act = compiled(programs.ACT, fixed, agent.acting, now)
            self._judge = compiled(programs.JUDGE, fixed, agent)

    def _judged(self) -> tuple[np.ndarray, np.ndarray]:
        agent = self._state.agent
        own: Any = agent.policy.gain, agent.policy.model
        return self._run(self._judge, self._fixed, agent)[:2] if self._law else own

    def _run(self, program: Callable[..., Any], *args: Any) -> Any:
        with jax.enable_x64(True), user_code.within(self._scope):
            return jax.tree.map(np.asarray, program(*args))

    @property
    def time(self) -> int:
        """The step that the next call of `step` plays. The first is 1."""
        return int(self._state.t)

    @property
    def gain(self) -> Any:
        """The gain in force, with u = K x. It is NaN for a `Stepwise` law that names none.

        On outputs it is a `Compensator`, but for a law, whose gain is on y.
        """
        policy, p = self._state.agent.policy, len(self._state.x)
        if policy.memory and self._law:
            return self._judged()[0][:, :p]
        if policy.memory:
            return as_compensator(policy.gain, policy.memory.dynamics)
        return np.asarray(self._fixed.units.gain(self._judged()[0], back=True))

    @property
    def model(self) -> tuple[np.ndarray, np.ndarray]:
        """The latest model (A, B). On outputs its state is (y, x̂), with a Kalman filter's x̂."""
        model = self._judged()[1]
        if not self._has_outputs:
            model = np.asarray(self._fixed.units.model(model, back=True))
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
    def order_too_low(self) -> bool:
        """On outputs, whether the last update found that the residuals are not white."""
        return bool(self._event("order_too_low"))

    @property
    def needs_hint(self) -> bool:
        """Whether the next call of `step` must bring a hint."""
        lacks_one = bool(self._block) and self._hint is None and not self.aborted
        return lacks_one and (self._asks_at_steps or self._scheduled())

    def _scheduled(self) -> bool:
        if self.time > self._ahead[0]:
            self._ahead = self._timetable.next_from(self.time)
        return self._ahead == (self.time, True)

    def _vector(self, name: str, value: Any, part: slice, like: np.ndarray) -> np.ndarray:
        """Return a checked state or input, in the controller's units."""
        is_plain = type(value) is np.ndarray and value.dtype == float and value.shape == like.shape
        if not (is_plain and math.isfinite(sum(value.tolist()))):
            value = checks.array(name, value).astype(np.float64).reshape(-1)
            checks.check_shape(
                name, value, like.shape, f"K0 has shape {len(self._state.u), len(self._state.x)}"
            )
        return value.copy() if self._units is None else self._units.inward[part, part] @ value

    def _exploration(self, t: int) -> np.ndarray:
        if not 0 <= t - self._noise[0] < DRAWN:
            first = t - t % DRAWN
            self._noise = first, self._run(self._draw, self._fixed, np.int64(first))
        return self._noise[1][t - self._noise[0]]

    def _checked_hint(self, hint: Any) -> Matrix:
        if self._block is None:
            raise InputError("This controller takes no hint. Leave it out.")
        shape = self._place(np.zeros(self._hint_shape)).shape
        if self._block == "response" and np.ndim(hint) == 3:  # a matrix for each sample
            hint = np.vstack(list(checks.array("hint", hint)))
        matrix = checks.matrix("hint", hint, column=shape[0] > 1).astype(np.float64)
        checks.check_shape("hint", matrix, shape, f"it is an estimate of {self._block}")
        return matrix

    def _aimed(self, target: Any) -> Aim | None:
        """Return the target of the coming step."""
        _, t, x, _, aim = self._state
        if aim is None and target is not None:
            raise InputError(
                "This loop was made without a target. Make it with Online(..., target=), so that "
                "its controller fits an offset from the first step on."
            )
        if target is not None:
            target = as_targets(target, len(x)) @ self._fixed.units.inward[: len(x), : len(x)].T
        return aim and aim.onward(t, target, self._preview)

    def _hinted(self, hint: np.ndarray | None) -> np.ndarray:
        """Return a hint in its place within (A B)."""
        hinted = np.zeros(self._hint_shape)
        if hint is not None and self._block:
            self._place(hinted)[:] = hint
        return hinted

    def _place(self, hinted: np.ndarray) -> np.ndarray:
        """Return the part that the controller asks for."""
        if self._block is None or self._block == "response":
            return hinted
        return hinted[:, columns(self._block, len(hinted))]

    def _moment(
        self,
        agent: agents.Agent,
        t: int,
        x: np.ndarray,
        eta: np.ndarray,
        aim: Aim | None,
        hint: Any,
    ) -> Moment:
        targets = np.zeros((self._preview + 1, len(x))) if aim is None else aim.ahead(self._preview)
        policy = InForce(*by_policy(agent, x, eta, aim), agent.is_on_fallback)
        return Moment(np.int64(t), x, eta, targets, policy, self._hinted(hint))

    def _played(
        self, agent: agents.Agent, t: int, x: np.ndarray, aim: Aim | None, hint: Any
    ) -> tuple[np.ndarray, agents.Agent]:
        """Return the input of step t, and the agent after it."""
        eta = self._exploration(t)
        if agent.acting is None:
            return by_policy(agent, x, eta, aim)[0], agent
        now = self._moment(agent, t, x, eta, aim, hint)
        u, state = self._run(self._act, self._fixed, agent.acting, now)
        moved = agent._replace(acting=agent.acting._replace(state=state))
        return u, agent if agent.abort_time else moved

    def step(
        self, x: Any, hint: Any = None, *, applied: Any = None, target: Any = None
    ) -> np.ndarray:
        """Take the measured state, and return the input. A refused call changes nothing.

        `hint` is your estimate of B, A or (A B), as the controller asks, or on outputs of the
        samples (CB; CAB; …). An update uses the latest.
        `applied` is the input that really acted in the last step, if it was not the one returned.
        `target` replaces the loop's target from this step on, and is given as that was.
        """
        before, t, last, u, _ = self._state
        n = len(self._state.x)
        x = self._vector("The measured state", x, slice(n), last)
        if applied is not None and t > 1:
            u = self._vector("applied", applied, slice(n, None), u)
        if hint is None and self.needs_hint:
            kind = "asks for a hint" if self._asks_at_steps else "is an update"
            raise InputError(f"Step {t} {kind}, and needs hint=, an estimate of {self._block}.")
        hint = self._hint if hint is None else self._checked_hint(hint)
        aim = self._aimed(target)
        size = math.hypot(*(x if aim is None else x - aim.rows[0]).tolist())
        is_taken = size < _HUGE and math.hypot(*u.tolist()) < _HUGE
        if is_taken:
            agent = with_last_step(self._state, u, x, self._joint)
            agent = self._updated(agent, t, hint) if self._scheduled() else agent
            if is_beyond_guard(agent, size, aim):
                agent = self._run(self._trip, self._fixed, agent, np.int64(t))
            u, agent = self._played(agent, t, x, aim, hint)
        if not (is_taken and math.isfinite(sum(u.tolist()))):
            raise InputError(
                "This state gives no finite input, so it was not taken in. Check its size."
            )
        self._state = State(agent, t + 1, x, u, aim)
        is_fresh = agent.epoch is before.epoch or agent.epoch == before.epoch
        self._hint = hint if is_fresh or self._asks_at_steps else None
        if agent.trips is not before.trips and agent.trips > before.trips:
            self._announce(t, REASONS[agent.reason])
        for name, news in () if agent.state is before.state else _NEWS.items():
            if self._event(name) and not self._event(name, before):
                warn(f"At step {t} {news}")
        return u.copy() if self._units is None else self._units.outward[n:, n:] @ u

    def _updated(self, agent: agents.Agent, t: int, hint: np.ndarray | None) -> agents.Agent:
        if self.aborted:
            return agent
        agent, sound = self._run(self._update, self._fixed, agent, np.int64(t), self._hinted(hint))
        if not sound:
            raise InputError(
                f"The update at step {t} gave no finite gain, so the step was not taken."
            )
        return agent

    def _announce(self, t: int, reason: str) -> None:
        sequel = "warms up again until its next update"
        if self.aborted:
            advice = "" if self._law else ". With recover=True it would try again"
            sequel = f"aborted, and plays K0 from now on{advice}"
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
            return self._run(
                self._update, self._fixed, agent, np.int64(t), np.resize(hinted, self._hint_shape)
            )[0]

        def act(agent: agents.Agent, t: int, x: np.ndarray) -> tuple[np.ndarray, agents.Agent]:
            hint = self._block and self._place(np.ones(self._hint_shape))
            return self._played(agent, t, x, self._state.aim, hint)

        starts = [(self._first, 1), (self._state.agent, self.time)]
        return witness.Signs(
            source=fingerprint(self._description),
            versions=witness.versions(),
            text=self._text,
            python=platform.python_version(),
            setup=fingerprint(describe([planned, self._fixed.fallback.recovers])),
            answers=witness.answers(
                update, act if self._law else None, starts, self._fixed.fallback
            ),
        )


def _another_controller(path: object, difference: str) -> InputError:
    return InputError(
        f"{path} was saved with a different controller: {difference}. Pass the same one."
    )


def _named_leaves(state: State) -> dict[str, Any]:
    return {
        f"state{jax.tree_util.keystr(path)}": leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
