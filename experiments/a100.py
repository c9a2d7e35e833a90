"""Compile for an A100, with no device, the very programs that runs on an accelerator would use.

    python experiments/a100.py             # every case, in both precisions
    python experiments/a100.py sample      # those that CI compiles
    python experiments/a100.py med deepo   # those whose names start so

It needs the public tool ../shared/tools/gpu_program.py, and what that names. With no device XLA
cannot autotune, so that tool turns autotuning off. Nothing is run on a GPU.
"""

import contextlib
import dataclasses
import functools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

sys.path.append(str(Path(__file__).parents[2] / "shared" / "tools"))

import gpu_program
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxlqr
from jaxlqr import controllers, hints, plants, schedules
from jaxlqr._compile import loaded, programs, room
from jaxlqr.execution.workers import Workers
from jaxlqr.gradients.objective import make_objective
from jaxlqr.gradients.samples import Mode
from jaxlqr.results.description import kinds

SEEDS = 1024
PRECISIONS = "float64", "float32"
PLANT = plants.load("laplacian")
K0 = plants.timid_gain(PLANT)
# No size is a power of two, since those are the products that XLA tiles most easily.
SENSED = jaxlqr.OutputPlant(0.9 * PLANT.A, PLANT.B, np.eye(3), PLANT.Q, PLANT.R)
Case = Callable[[str], Any]  # of the precision


@functools.cache
def _a100() -> jax.sharding.Sharding:
    target = gpu_program.TARGET.read_text()
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def _there(tree: Any) -> Any:
    shapes = jax.eval_shape(lambda tree: tree, tree)
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=_a100()), shapes)


NEEDS: list[int] = []  # the bytes of each program that has been compiled
_lower_here = programs._lower


def _compile(function: Callable[..., Any], *args: Any) -> jax.stages.Lowered:
    lowered = _lower_here(function, *_there(args))
    NEEDS.append(room.bytes_needed(lowered.compile()))
    return lowered


@contextlib.contextmanager
def _programs_return_zeros() -> Iterator[None]:
    """Where the host calls the same programs whatever they return, none need run."""
    with (
        mock.patch.object(programs, "_lower", _compile),
        mock.patch.object(programs.Lowered, "run", lambda self, _: self.blank()),
    ):
        yield


def _also_on_the_cpu() -> contextlib.AbstractContextManager[Any]:
    def both(*given: Any) -> jax.stages.Lowered:
        _compile(*given)
        return _lower_here(*given)

    return mock.patch.object(programs, "_lower", both)


def simulated(plant: Any, controller: Any, method: str = "step") -> Case:
    """Return the case of a run."""

    def case(precision: str) -> None:
        horizon = 10**7 if method == "leap" else 5000
        with _programs_return_zeros():
            options = {"method": method, "precision": precision, "chunk_size": SEEDS}
            jaxlqr.simulate(plant, controller, horizon, SEEDS, **options)

    return case


def sensitive(plant: Any, controller: Any, method: str = "step") -> Case:
    """Return the case of a gradient in all parameters: by `sensitivity`, or in float32 by `jit`."""
    horizon = 10**7 if method == "leap" else 10**5

    def regret(*pair: Any) -> Any:
        return jaxlqr.expected_regret(*pair, horizon, SEEDS, method=method, jumps=False)

    def case(precision: str) -> None:
        if precision == "float32":
            return transformed(jax.grad(regret, (0, 1)), plant, controller)(precision)
        objective = make_objective(plant, controller, None, horizon, SEEDS, 0, method, Workers())
        with _programs_return_zeros():
            regrets = objective.regret._replace(size=SEEDS)
            dataclasses.replace(objective, regret=regrets).sample(
                objective.values, range(SEEDS), Mode.GRADIENT
            )

    return case


def transformed(function: Callable[..., Any], *args: Any) -> Case:
    """Return the case of a function that a user jits."""

    def case(precision: str) -> None:
        with jax.enable_x64(precision == "float64"):
            _compile(function, *args)

    return case


def driven(call: Callable[[str], Any]) -> Case:
    """Return the case of a call in which the host decides by what its programs return."""

    def case(precision: str) -> None:
        with _also_on_the_cpu():
            call(precision)

    return case


class Integrating(controllers.Stepwise):
    """A user's law."""

    def start(self, known: Any) -> Any:
        return jnp.zeros(len(known.Q))

    def act(self, total: Any, seen: Any) -> Any:
        return self.K0 @ (seen.y + 0.01 * total), total + seen.y - seen.target


class InPython(controllers.Learner):
    """A user's rule that runs on the host."""

    on_host = True

    def choose(self, fit: Any, view: Any) -> Any:
        return controllers.Choice(np.asarray(self.K0), fit.model, fit.ok)


def of_kind(name: str, plant: Any) -> Any:
    """Return a built-in controller with its defaults."""
    gain = plants.timid_gain(plant)
    n, m = plant.n, plant.m
    if name in ("lqg", "hint_response"):
        return getattr(controllers, name)(gain, order=n)
    if name == "hint_entries":
        return controllers.hint_entries(gain, np.tile(np.arange(n + m) >= n, (n, 1)))
    if name == "structured":
        basis = np.eye(n * (n + m)).reshape(-1, n, n + m)
        return controllers.structured(gain, 0 * basis[0], basis, exploration=1.0)
    return getattr(controllers, name)(gain)


def _kernels(A: Any, B: Any) -> Any:
    def one(A: Any, B: Any) -> Any:
        eye = jnp.eye(len(A), dtype=A.dtype)
        gain = jaxlqr.dare(A, B, eye, eye).K
        found = jaxlqr.lyapunov(A + B @ gain, eye), jaxlqr.kalman(A, B, eye, eye)
        found = *found, jaxlqr.ridge(A, B, 1.0)
        return sum(jnp.sum(leaf.astype(A.dtype)) for leaf in jax.tree.leaves(found))

    return jax.vmap(jax.value_and_grad(one))(A, B)


def _live(precision: str) -> None:
    online = jaxlqr.Online(controllers.hint_b(K0, hint=hints.none(), warmup=5), PLANT.Q, PLANT.R)
    for x in np.random.default_rng(0).normal(size=(10, 3)):
        online.step(x)


def _cases() -> dict[str, Case]:
    hinted, plain = controllers.hint_b(K0), controllers.certainty_equivalent(K0)
    det = plain.replace(trigger="det", schedule=schedules.every(1))
    parts = hinted.replace(start="safe", doubt=0.01, memory=1000, units="natural")
    lqg = plants.lqg_compensator(SENSED)
    loaded_plant = plants.disturbed(PLANT, np.ones(3))
    moving = plants.tracking(PLANT, lambda t: np.sin(t / 100) * np.ones(3))
    switching = plants.switching([PLANT, PLANT.replace(B=2 * PLANT.B)], [1000])
    many = plants.Plants([PLANT.replace(sigma=1 + k / SEEDS) for k in range(SEEDS)])
    worlds = {
        "saturating": plants.saturating(PLANT, 5.0),
        "nonlinear": plants.nonlinear_cart_pole(),
        "switching": switching,
        "varying": plants.varying(lambda t: PLANT.replace(sigma=1 + t / 1e4), 1000),
        "constant load": loaded_plant,
        "moving target": moving,
        "Student's noise": PLANT.replace(noise="student", noise_freedom=5),
        "cart_pole": plants.load("cart_pole"),
        "uav": plants.load("uav"),
        "12 states": plants.mass_chain(6),
        "32 states": plants.mass_chain(16),
    }
    cases = {}
    for name, kind in kinds(controllers).items():
        plant = PLANT if "state" in kind.run_measures else SENSED
        cases[f"controller {name}"] = simulated(plant, of_kind(name, plant))
    for name, world in worlds.items():
        cases[f"world {name}"] = simulated(world, controllers.hint_b(plants.timid_gain(world)))
    square = np.zeros((SEEDS, 3, 3))
    return cases | {
        "world for each seed": simulated(many, hinted),
        "world by outputs, limited": simulated(
            plants.saturating(SENSED, 5.0), controllers.fixed(lqg)
        ),
        "option det trigger": simulated(PLANT, det.replace(free_warmup=50)),
        "option safe start, doubt, memory": simulated(loaded_plant, parts),
        "engine scan": simulated(PLANT, hinted, "scan"),
        "law of a user's": simulated(plants.saturating(moving, 5.0), Integrating(K0)),
        "leap": simulated(PLANT, hinted, "leap"),
        "leap, det trigger": simulated(PLANT, det, "leap"),
        "leap, switching": simulated(switching, plain, "leap"),
        "leap, constant load": simulated(loaded_plant, plain, "leap"),
        "leap, 12 states": simulated(
            worlds["12 states"], of_kind("hint_b", worlds["12 states"]), "leap"
        ),
        "leap by outputs": simulated(SENSED, of_kind("hint_response", SENSED), "leap"),
        "gradient": sensitive(PLANT, hinted),
        "gradient, leap": sensitive(PLANT, hinted, "leap"),
        "gradient, saturating": sensitive(worlds["saturating"], plain),
        "gradient, law": sensitive(PLANT, Integrating(K0)),
        "gradient by outputs": sensitive(SENSED, controllers.fixed(lqg)),
        "kernels and their gradients": transformed(_kernels, square, square),
        "rule in Python": driven(
            lambda precision: jaxlqr.simulate(PLANT, InPython(K0), 1000, 64, precision=precision)
        ),
        "risk": driven(lambda _: jaxlqr.abort_risk(PLANT, hinted.replace(state_bound=20.0), 1e9)),
        "Online": driven(_live),
    }


CASES = _cases()
# These have no float32: the learners from outputs refuse it, and the other two have no choice.
ONLY_FLOAT64 = "controller lqg", "controller hint_response", "leap by outputs", "risk", "Online"
# Between them, these have both precisions and every engine, kind of leap, solver and derivative.
SAMPLE = {
    "controller med": "float32",
    "world 32 states": "float32",
    "law of a user's": "float64",
    "leap by outputs": "float64",
    "leap, constant load": "float32",
    "gradient, leap": "float64",
    "gradient, law": "float32",
    "kernels and their gradients": "float64",
}


def outcome(name: str, precision: str) -> str:
    """Compile a case, and describe its programs or its failure."""
    if precision == "float32" and name in ONLY_FLOAT64:
        return "–"
    NEEDS.clear()
    loaded.programs.clear()
    started = time.perf_counter()
    try:
        with gpu_program.as_if_on_gpu(), warnings.catch_warnings(action="ignore"):
            CASES[name](precision)
    except jax.errors.JaxRuntimeError as error:
        print(name, precision, error, file=sys.stderr)
        return "FAILED"
    seconds = time.perf_counter() - started
    return f"{max(NEEDS) / SEEDS / 1e3:,.0f} kB, {seconds:.0f} s"


def main(asked: list[str]) -> int:
    """Print a row for each case, and return the number of failures."""
    chosen = {name: PRECISIONS for name in CASES if name.startswith(tuple(asked) or "")}
    failures = 0
    for name, precisions in (SAMPLE if asked == ["sample"] else chosen).items():
        row = [outcome(name, each) if each in precisions else "" for each in PRECISIONS]
        print("|", " | ".join([name, *row]), "|", flush=True)
        failures += row.count("FAILED")
    return failures


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) > 0)
