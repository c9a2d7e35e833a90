"""Asking a learner's own `choose`: on the host if need be, and with its answer checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.errors import InputError
from jaxlqr._base.types import Real, UserTree
from jaxlqr._compile.chunks import program
from jaxlqr.controllers.contract import foreign
from jaxlqr.controllers.contract.controller import Choice, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit, Sums


def _checked(learner: Any, fit: Fit, view: View, carry: UserTree) -> tuple[Choice, UserTree]:
    """Return what `choose` returns as a choice and a carry, or say what is wrong with it."""
    name = f"{type(learner).__name__}.choose"
    answer = learner.choose(fit, view, *([] if carry is None else [carry]))
    pair = (answer, None) if carry is None else answer
    if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], Choice)):
        wanted = "a controllers.Choice" + " and the next carry" * (carry is not None)
        raise InputError(f"{name} must return {wanted}, but it returned {answer!r:.80}.")
    choice, moved = pair
    m, n = view.sums.gain.shape
    is_matrix = np.ndim(choice.exploration) == 2
    if is_matrix and learner.on_host:
        raise InputError(
            f"{name} runs on the host (on_host = True), so its exploration must be one number. "
            "For a matrix, write the rule with jax.numpy."
        )
    shapes = {"gain": (m, n), "model": (n, n + m), "ok": (), "exploration": (m, m) * is_matrix}
    for field, value in choice._asdict().items():
        if value is not None or field != "exploration":
            foreign.check_shape(f"The {field} that {name} returned", value, shapes[field])
    return choice, foreign.like("The carry", moved, carry)


def _on_host(learner: Any, fit: Fit, view: View, carry: UserTree) -> tuple[Choice, UserTree]:
    """Run a rule in NumPy. Its key is then two words, which seed numpy.random.default_rng."""
    name = type(learner).__name__

    def refuse(*_: Any) -> Array:
        raise InputError(f"{name} runs on the host (on_host = True), so it cannot ask for hints.")

    def one_seed(learner: Any, fit: Fit, view: View, carry: UserTree) -> tuple[Choice, UserTree]:
        choice, moved = _checked(learner, fit, view._replace(ask=refuse), carry)
        return choice._replace(exploration=choice.exploration or 0.0), moved

    return foreign.on_host(name, one_seed, *_for_the_host(learner, fit, view, carry))


@program
def _for_the_host(learner: Any, fit: Fit, view: View, carry: UserTree) -> tuple[Any, ...]:
    """Return a blank answer, whether the seed is asked, and the rule's arguments."""
    blank = Choice(view.sums.gain, fit.model, fit.ok, view.time), carry
    live = (view.sums.steps > 0) | (view.epoch == 1)  # one that takes no update is shown no data
    seen = view._replace(key=jax.random.key_data(view.key), ask=None)
    return blank, live, learner, fit, seen, carry


def ask(learner: Any, fit: Fit, view: View, carry: UserTree) -> tuple[Choice, UserTree]:
    """Return the rule's choice and its next carry."""
    return (_on_host if learner.on_host else _checked)(learner, fit, view, carry)


def blank(known: Known, now: Any, ask: Any) -> tuple[Fit, View]:
    """Return a fit and a view with no data, to trace a rule on."""
    sums = Sums.empty(len(known.Q), len(known.R), known.Q.dtype)._replace(steps=now)
    view = View(jax.tree.map(jnp.asarray, known), sums, now, now, jax.random.key(0), ask, now)
    return Fit(sums.cross, sums.gram, sums.gram, jnp.array(True)), view


def explores_by_matrix(learner: Any, known: Known, carry: UserTree) -> bool:
    """Say whether the rule's exploration is a matrix, which the first policy's must then be too."""

    def stand_in(hint: Any, block: str, estimate: Array) -> Array:
        return estimate

    def exploration() -> Real | None:
        fit, view = blank(known, jnp.zeros((), known.Q.dtype), stand_in)
        return _checked(learner, fit, view, jax.tree.map(jnp.asarray, carry))[0].exploration

    try:
        return not learner.on_host and np.ndim(jax.eval_shape(exploration)) == 2
    except Exception:  # a subclass may call its rule otherwise, and an update reports a faulty one
        return False
