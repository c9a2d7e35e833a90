"""The benchmark's sections on large plants, plants that are not ideal, the safe start and logs."""

import collections
import contextlib
import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import release
from baselines import blocked_numpy_loop, plain_saturating
from timing import Call, race, timed

import jaxlqr
from jaxlqr import controllers, plants
from jaxlqr._compile import chunks
from jaxlqr.engines import linear
from jaxlqr.execution.driver import HostMoves

_NUMPY_STEPS = 1024


def _run(
    plant: object, horizon: float, seeds: int, options: dict | None = None, **more: object
) -> Call:
    learner = controllers.hint_b(plants.timid_gain(plant), **options or {})
    return functools.partial(jaxlqr.simulate, plant, learner, horizon, seeds, **more)


def large(T: int, seeds: int) -> None:
    """A whole run of 32 seeds against a NumPy loop that only steps, and one BLAS product."""
    for n in 24, 48, 100:
        plant, X = plants.mass_chain(n // 2), np.ones((4096, n))
        steps = T // 5, T, _NUMPY_STEPS
        calls = (
            *(_run(plant, horizon, 32, {"warmup": T // 20}) for horizon in steps[:2]),
            functools.partial(blocked_numpy_loop, plant.A, 32, _NUMPY_STEPS),
        )
        short, long, loop = 1e9 * np.array(race(*calls, rounds=2)) / 32 / steps
        blas = 2 * X.size * n / race(functools.partial(np.matmul, X, plant.A), rounds=9)[0] / 1e9
        print(
            f"n = {n}: NumPy {loop:.0f} ns a seed and step; {steps[0]:,} steps {short:.0f} "
            f"({loop / short:.1f}×); {steps[1]:,} steps {long:.0f} ({loop / long:.1f}×), at "
            f"{8 * n * n / long:.0f} GFLOP/s; BLAS {blas:.0f}",
            flush=True,
        )


def _timing_moves(spent: collections.Counter[str]) -> contextlib.ExitStack:
    """Return a context in which the host waits for each move of a run, and adds up its time."""

    def timing(name: str) -> Callable[..., object]:
        move = getattr(HostMoves, name)

        def timed_move(moves: HostMoves, *args: object) -> object:
            started = time.perf_counter()
            clock = move(moves, *args)
            jax.block_until_ready([seeds.run for seeds in moves.group])
            spent[name] += time.perf_counter() - started
            return clock

        return timed_move

    patches = contextlib.ExitStack()
    for name in "advance", "update", "record":
        patches.enter_context(mock.patch.object(HostMoves, name, timing(name)))
    return patches


def large_profile(T: int, seeds: int) -> None:
    """The shares of a whole run that go to its steps, its two updates and its checkpoints."""
    for n in 12, 30, 100, 250:
        spent = collections.Counter[str]()
        call = _run(plants.mass_chain(n // 2), T // 5, 8, {"warmup": T // 20}, threads=1)
        call()
        with _timing_moves(spent):
            whole = timed(call)
        shares = ", ".join(f"{name} {seconds / whole:.0%}" for name, seconds in spent.items())
        print(f"n = {n}: {whole:.2f} s; {shares}", flush=True)


def large_seeds(T: int, seeds: int) -> None:
    plant = plants.mass_chain(24)
    calls = (_run(plant, T // 5, count, {"warmup": T // 20}) for count in (64, 640))
    few, many = race(*calls, rounds=1)
    print(f"at 48 states, ten times the seeds take {many / few:.1f}× as long")


def large_beside_release(T: int, seeds: int) -> None:
    release.compiled(
        T / 10**5, release.LAST, ["8 states", "24 states", "32 states", "48 states", "100 states"]
    )


def large_cold(T: int, seeds: int) -> None:
    for case in "4 states", "100 states":
        with release.side(release.ROOT, T / 10**6) as now:
            print(f"{case}: {now(case) - now(case):.1f} s of compiling", flush=True)


@contextlib.contextmanager
def _side_by_side_up_to(states: int) -> Iterator[None]:
    """Move the size at which the step changes, and keep no trace from either side of that."""

    def forget() -> None:
        chunks._for_all_seeds.cache_clear()
        jax.clear_caches()

    forget()
    with mock.patch.object(linear, "_LARGEST_SIDE_BY_SIDE", states):
        yield
    forget()


def crossover(T: int, seeds: int) -> None:
    """The step with its seeds side by side, and the step by matrix products."""
    for n in 12, 16, 20:
        call, times = _run(plants.mass_chain(n // 2), T // 2, 64, {"warmup": T // 20}), []
        for largest in n, 0:
            with _side_by_side_up_to(largest):
                times += race(call, rounds=2)
        print("n = {}: side by side {:.2f} s, by products {:.2f} s".format(n, *times), flush=True)


def worlds(T: int, seeds: int) -> None:
    plant, seeds, short = plants.load("laplacian"), seeds // 4, T // 200
    switching = plants.switching([plant, plant.replace(B=0.8 * plant.B)], [T // 2])
    gains = np.stack([plants.timid_gain(plant)] * 2)
    plain = functools.partial(plain_saturating, plant.A, plant.B, gains, 2.0, seeds, short)
    calls = [_run(world, T, seeds) for world in (plant, plants.saturating(plant, 2.0), switching)]
    base, limited, switched, loop = race(*calls, plain, rounds=2)
    print(
        f"with the reference: saturating {limited / base:.1f}× and switching "
        f"{switched / base:.1f}× a linear run of {base:.1f} s; plain JAX takes "
        f"{loop / short / (limited / T):.1f}× as long"
    )


def safe_start(T: int, seeds: int) -> None:
    plant = plants.load("laplacian")
    fixed, safe = race(
        *(_run(plant, 1e12, seeds // 4, {"start": s}, method="leap") for s in ("fixed", "safe"))
    )
    print(f"a leap to 1e12 takes {safe / fixed:.2f}× as long with a safe start")


def logs(T: int, seeds: int) -> None:
    """Read and fit a log of dates, six states and three inputs."""
    for rows in T, 10 * T:
        names = [f"x{k}" for k in range(6)] + [f"u{k}" for k in range(3)]
        values = np.random.default_rng(0).normal(size=(rows, 9))
        values[1:, :3] += values[:-1, 6:]  # each input moves a state
        frame = pd.DataFrame(values.round(5), columns=names)
        frame.insert(0, "time", pd.date_range("2024-03-01", periods=rows, freq="s"))
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(path := Path(folder, "log.csv"), index=False)
            read = functools.partial(pd.read_csv, path, parse_dates=["time"])
            ours, theirs = race(
                lambda: jaxlqr.identify(path).n, lambda read=read: len(read()), rounds=2
            )
        print(f"{rows:,} rows: {ours:.2f} s, {ours / theirs:.2f}× pandas.read_csv", flush=True)


SECTIONS = (
    *(large, large_profile, large_seeds, large_beside_release, large_cold, crossover),
    *(worlds, safe_start, logs),
)
