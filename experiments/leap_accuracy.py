"""Leap against step: on every catalogue plant, and for a range of the leap's threshold.

python experiments/leap_accuracy.py [--quick] [--calibrate]

A statistic agrees if the engines differ by at most 1%, or by four standard errors of the
difference. The script exits with 1 if any does not.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import jaxlqr
from jaxlqr import controllers, plants

KINDS = "hint_b", "hint_a", "certainty_equivalent"
LEVELS = 0.1, 0.5, 0.9
STANDARD_ERRORS = 4


def statistics(values: np.ndarray) -> Iterator[tuple[str, float, float]]:
    """Yield the mean and quantiles, with standard errors. A seed with no number counts as inf."""
    values = np.where(np.isnan(values), np.inf, values)
    finite = values[np.isfinite(values)]
    yield "mean", finite.mean(), finite.std() / np.sqrt(len(finite))
    for level in LEVELS:
        # The order statistics two binomial deviations to either side span four standard errors.
        reach = 2 * np.sqrt(level * (1 - level) / len(values))
        low, value, high = np.quantile(
            values, [level - reach, level, level + reach], method="inverted_cdf"
        )
        if np.isfinite(high):
            yield f"q{level:.0%}", value, (high - low) / 4


def measures(runs: xr.Dataset) -> dict[str, tuple[float, float]]:
    last = runs.isel(time=-1)
    # The warm-up is stepped by both engines and dwarfs the rest, so it is also left out once.
    series = {name: last[name].values for name in ("regret", "pseudo_regret", "suboptimality")}
    series["late pseudo_regret"] = (last.pseudo_regret - runs.pseudo_regret.isel(time=0)).values
    found = {
        f"{name} {what}": (value, error)
        for name, values in series.items()
        for what, value, error in statistics(values)
    }
    shares = {
        "aborted": last.status == "aborted",
        "lost": ~np.isfinite(last.regret),
        "unstable": np.isinf(last.suboptimality),
    }
    return found | {
        f"share {k}": (float(v.mean()), float(v.std()) / np.sqrt(v.size)) for k, v in shares.items()
    }


def differences(step: xr.Dataset, leap: xr.Dataset) -> pd.DataFrame:
    exact, drawn = measures(step), measures(leap)
    table = pd.DataFrame(
        [(k, *exact[k], *drawn[k]) for k in exact if k in drawn],
        columns=["statistic", "step", "a", "leap", "b"],
    )
    gap, error = table.leap - table.step, np.hypot(table.pop("a"), table.pop("b"))
    agrees = gap.abs() <= np.maximum(0.01 * table.step.abs(), STANDARD_ERRORS * error)
    return table.assign(
        relative=(gap / table.step.abs()).fillna(0), z=(gap / error).fillna(0), agrees=agrees
    )


def optimal_loop(plant: jaxlqr.Plant) -> tuple[np.ndarray, float]:
    """Return K*, and its closed loop's 1−ρ."""
    K = np.asarray(jaxlqr.dare(plant.A, plant.B, plant.Q, plant.R).K, float)
    return K, 1 - np.abs(np.linalg.eigvals(plant.A + plant.B @ K)).max()


def horizon_for(plant: jaxlqr.Plant) -> int:
    """Return the end of an epoch that the optimal loop leaps, so that its data shape a gain."""
    _, gap = optimal_loop(plant)
    return next(200 * 4**i for i in range(2, 12) if 150 * 4**i * gap > 500)


def compare(name: str, kind: str, seeds: int) -> pd.DataFrame:
    plant = plants.load(name)
    controller, last_update = (
        getattr(controllers, kind)(plants.timid_gain(plant)),
        horizon_for(plant),
    )
    times = [last_update - 1, 2 * last_update]
    step, leap = (
        jaxlqr.simulate(plant, controller, times[-1], seeds, times=times, method=m)
        for m in ("step", "leap")
    )
    table = differences(step, leap)
    worst = table.loc[table.z.abs().idxmax()]
    late = table.set_index("statistic").loc["late pseudo_regret mean"]
    print(
        f"{name:18} {kind:20} T = {times[-1]:>7,}  leapt {leap.leapt.mean():4.0%}  aborted "
        f"{(step.status == 'aborted').mean():5.1%}  late mean {late.relative:+.1%} (z "
        f"{late.z:+.1f})  worst z {worst.z:+.1f} ({worst.statistic})",
        flush=True,
    )
    return table.assign(plant=name, controller=kind)


def calibrate(seeds: int) -> None:
    """Leap one epoch of a given L(1−ρ), and measure the error of the gain that is fitted to it.

    That is the worst case: all of the fit's data is leapt, and at the threshold.
    """
    cases = {name: plants.load(name) for name in ("laplacian", "boeing747")}
    cases["one slow state"] = jaxlqr.Plant(0.9, 0.1, 1, 1)
    cases["eight slow states"] = jaxlqr.Plant(0.8 * np.eye(8), 0.1 * np.eye(8), 1, 1)
    for name, plant in cases.items():
        K, gap = optimal_loop(plant)
        for mixing in (100, 400):
            length, count = int(mixing / gap), seeds * (8 if plant.n == 1 else 1)
            controller = controllers.known_b(K, warmup=length + 1)
            run = {"horizon": length + 1, "seeds": count, "times": [length + 1]}
            step = jaxlqr.simulate(plant, controller, **run).suboptimality.values
            leap = jaxlqr.simulate(plant, controller, **run, method="leap", mixing_times=40)
            drawn = leap.suboptimality.values
            error = np.hypot(step.std(), drawn.std()) / np.sqrt(count) / step.mean()
            print(
                f"{name}: L(1−ρ) = {mixing}, leapt {leap.leapt.mean():.0%}: mean suboptimality "
                f"{drawn.mean() / step.mean() - 1:+.2%} ± {error:.2%}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--calibrate", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxlqr.ResultWarning)
    if arguments.calibrate:
        calibrate(1024 if arguments.quick else 65536)
        sys.exit()
    names, kinds = (["laplacian"], KINDS[:1]) if arguments.quick else (plants.names(), KINDS)
    found = pd.concat([compare(name, kind, 4096) for name in names for kind in kinds])
    print(
        f"{found.agrees.sum()} of {len(found)} statistics agree; the largest |z| is "
        f"{found.z.abs().max():.1f}"
    )
    if not found.agrees.all():
        sys.exit(found[~found.agrees].to_string())
