"""The benchmark's sections on logs of inputs and outputs.

The rivals are subspace methods. They need: pip install nfoursid sippy_unipi
"""

import contextlib
import functools
import io
from typing import Any

import logged
import numpy as np
import pandas as pd
import scipy.signal
from timing import Call, alone, race

# For each rig, the orders to compare, and the rivals' horizons, of which each gets its best.
RIGS = {"motor": ((2,), (5, 10, 20)), "mirror": ((28, 40), (30, 40, 60))}


def _nfoursid(y: np.ndarray, u: np.ndarray, order: int, horizon: int) -> tuple[Any, ...]:
    from nfoursid.nfoursid import NFourSID

    table = pd.DataFrame(np.hstack([y, u])).rename(columns=str)
    method = NFourSID(table, list(table)[: y.shape[1]], list(table)[y.shape[1] :], horizon)
    method.subspace_identification()
    found, _ = method.system_identification(order)
    return found.a, found.b, found.c, found.d


def _sippy(y: np.ndarray, u: np.ndarray, order: int | None, horizon: int) -> tuple[Any, ...]:
    from sippy_unipi import system_identification

    how = {"SS_fixed_order": order} if order else {"IC": "BIC", "SS_orders": [1, horizon]}
    with contextlib.redirect_stdout(io.StringIO()):
        found = system_identification(y.T, u.T, "N4SID", SS_f=horizon, **how)
    return found.A, found.B, found.C, found.D


def _ours(y: np.ndarray, u: np.ndarray, order: int | None) -> tuple[Any, ...]:
    fit = logged.fitted((y, u), order)
    plant = fit.plant
    return (plant.A, plant.B, plant.C, np.zeros((plant.p, plant.m))), fit.operating_point


def _has_rivals() -> bool:
    try:
        import nfoursid  # noqa: F401
        import sippy_unipi  # noqa: F401
    except ImportError:
        print("left out: it needs `pip install nfoursid sippy_unipi`")
        return False
    return True


def _compare(y: np.ndarray, u: np.ndarray, order: int | None, horizons: tuple[int, ...]) -> None:
    first = 2 * len(y) // 3
    calls: dict[str, Call] = {"jaxlqr": functools.partial(_ours, y[:first], u[:first], order)}
    system, point = calls["jaxlqr"]()
    found = {"jaxlqr": (len(system[0]), logged.free_run(system, point, y, u))}
    # The rivals have no offset and no scaling of their own, so they get standardised signals.
    y, u = ((v - v[:first].mean(0)) / v[:first].std(0) for v in (y, u))
    for name, rival in {"SIPPY": _sippy, **({"nfoursid": _nfoursid} if order else {})}.items():
        tries = {}
        for horizon in (h for h in horizons if h >= (order or 0)):
            call = functools.partial(rival, y[:first], u[:first], order, horizon)
            system = call()
            tries[horizon] = call, len(system[0]), logged.free_run(system, (0, 0), y, u)
        best = max(tries, key=lambda h: np.nan_to_num(tries[h][2].mean(), nan=-np.inf))
        label = f"{name}, horizon {best}"
        calls[label], found[label] = tries[best][0], tries[best][1:]
    for (name, (n, fits)), seconds in zip(found.items(), race(*calls.values()), strict=True):
        print(
            f"  {name}: order {n}, {fits.mean():.1f}% {fits.round(1)}, {seconds:.3f} s", flush=True
        )


def rigs(T: int, seeds: int) -> None:
    """Fit the first two thirds of each real log, and run the model freely on the rest."""
    if not logged.FILES.is_dir():
        print("left out: it needs the public logs in ../shared/data/files")
    elif _has_rivals():
        for name, (orders, horizons) in RIGS.items():
            for order in *orders, None:
                print(f"{name}, order {order or 'chosen'}")
                _compare(*logged.real(name), order, horizons)


def feedback(T: int, seeds: int) -> None:
    """Fit many logs of the closed-loop example, and measure the errors of its poles."""
    count, truth = seeds // 8, np.array([0.67 + 0.67j, -0.67 + 0.67j])
    logs = [logged.closed_loop(seed) for seed in range(count)]

    def nearest(poles: np.ndarray) -> np.ndarray:
        return np.abs(poles[:, None] - truth).argmin(0)

    def parts(values: Any) -> np.ndarray:
        return np.array(values).view(float)

    def report(name: str, poles: list[np.ndarray]) -> np.ndarray:
        misses = parts([each[nearest(each)] - truth for each in poles])
        bias, spread = misses.mean(0), misses.std(0)
        worst = np.abs(bias).argmax()
        print(
            f"{name}: the largest bias is {abs(bias[worst]):.5f} ± {spread[worst] / count**0.5:.5f}"
            f", and the root mean square error {np.sqrt(np.mean(misses**2)):.5f}"
        )
        return misses

    fits = [logged.fitted(log) for log in logs]
    misses = report("jaxlqr", [fit.poles for fit in fits])
    z = misses / parts([fit.poles_stderr[nearest(fit.poles)] for fit in fits])
    steps = logged.step_response(logged.A, logged.B, logged.C, 40)
    bands = (fit.step_response(40) for fit in fits)
    print(
        f"  of {count} logs, {sum(fit.order == 4 for fit in fits)} have the right order and "
        f"{sum(not fit.white for fit in fits)} are called not white; intervals cover "
        f"{np.mean(np.abs(z) < 1.96):.1%} of the poles' parts and "
        f"{np.mean([(low < steps) & (steps < high) for _, low, high in bands]):.1%} of the step "
        f"response; the worst pole is {np.abs(z).max():.1f} errors off"
    )
    for horizon in (5, 10, 20) if _has_rivals() else ():
        found = [np.linalg.eigvals(_sippy(y, u, 4, horizon)[0]) for y, u in logs]
        report(f"N4SID (SIPPY), horizon {horizon}", found)


def _long_log(rows: int, _: int) -> Call:
    """Six lightly damped states, with three inputs and three outputs."""
    generator = np.random.default_rng(0)
    u = generator.normal(size=(rows, 3))
    y = generator.normal(size=(rows, 3))
    for pole in 0.95 * np.exp([0.1j, 0.8j, 2j]):
        B, C = generator.normal(size=(2, 3, 2)) @ [1, 1j]
        pushes = u @ B + 0.3 * generator.normal(size=rows)
        y += np.outer(scipy.signal.lfilter([0, 1], [1, -pole], pushes), C).real
    return lambda: print(f"  order {logged.fitted((y, u)).order}, ", end="", flush=True)


def long_logs(T: int, seeds: int) -> None:
    for rows in T, 10 * T, 50 * T:
        seconds, _, peak = alone(_long_log, rows, 1000)
        print(f"{rows:,} rows: {seconds:.1f} s, {peak:.2f} GB", flush=True)


SECTIONS = rigs, feedback, long_logs
