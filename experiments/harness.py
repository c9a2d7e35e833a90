"""What the experiments share: their options, figures and ways of printing numbers."""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.rcsetup
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import jaxlqr

# The last step of each epoch from T = 2e8 on, for τ₁ = 200 and r = 2.
LATE_EPOCHS = 200 * 4 ** np.arange(10, 22) - 1
HINTED = ["hint_b", "hint_a"]
RIVALS = ["certainty_equivalent", "thompson", "ofu", "laglq", "irlqr"]
RIVALS += ["oslo", "robust", "med", "arbmle", "deepo"]
PLANTS = ["laplacian", "boeing747", "uav"]
OTHERS = ["given_estimate", "known_a", "known_b", "greedy", "explore_then_commit"]
INDUSTRIAL = Path(__file__).parents[2] / "shared" / "data" / "industrial_plants.json"


def industrial_plants() -> dict[str, jaxlqr.Plant]:
    """Return ten plants of SLICOT's benchmarks, which are public data and not in the project."""
    if not INDUSTRIAL.exists():
        print("The industrial plants are left out: they need ../shared/data.")
        return {}
    found = {}
    for name, entry in json.loads(INDUSTRIAL.read_text())["plants"].items():
        matrices = entry["A"], entry["B"], 1, 1
        is_continuous = entry["continuous"]
        found[name] = (
            jaxlqr.Plant.from_continuous(*matrices, dt=0.1)
            if is_continuous
            else jaxlqr.Plant(*matrices)
        )
    return dict(sorted(found.items(), key=lambda item: (item[1].n, item[1].m)))


class Options(NamedTuple):
    """A quick run has fewer seeds and plants: it shows that the script works, and no more."""

    quick: bool
    out: Path

    def pick(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=100)


def launch(*experiments: Callable[[Options], None]) -> None:
    """Run experiments with the command line's options."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("jaxlqr-results"), help="for the figures")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run the parts of these names")
    arguments = parser.parse_args()
    options = Options(arguments.quick, arguments.out)
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jaxlqr.ResultWarning)  # each experiment prints its statuses
    matplotlib.rcParams["axes.grid"], matplotlib.rcParams["grid.alpha"] = True, 0.3
    matplotlib.rcParams["axes.prop_cycle"] = matplotlib.rcsetup.cycler(
        color=2 * ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00"],
        marker=list("osD^vPX*<>dp"),
    )
    matplotlib.rcParams["lines.markersize"] = 4
    for experiment in experiments:
        if arguments.only and experiment.__name__ not in arguments.only:
            continue
        print(f"\n== {experiment.__module__}.{experiment.__name__}", flush=True)
        experiment(options)


def panels(count: int) -> tuple[Figure, Any]:
    """Return a figure and a row of axes."""
    figure = Figure((4.6 * max(count, 1.4), 3.9), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def mean_error(values: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over seeds and its standard error. A lost seed makes both NaN."""
    with np.errstate(invalid="ignore"):
        spread = values.std("seed", ddof=1, skipna=False) / np.sqrt(values.sizes["seed"])
    return values.mean("seed", skipna=False).values, spread.values


def median(values: xr.DataArray) -> xr.DataArray:
    """Return the median over seeds. A lost seed counts as the worst."""
    return values.fillna(np.inf).median("seed")


def estimate(values: xr.DataArray) -> str:
    """Write a mean over seeds, ± one standard error."""
    return "{:.4g} ± {:.2g}".format(*mean_error(values))


def statuses(runs: xr.Dataset) -> str:
    """Write the share of seeds in each status."""
    names, counts = np.unique(runs.status, return_counts=True)
    return ", ".join(
        f"{count / counts.sum():.2%} {name}" for name, count in zip(names, counts, strict=True)
    )
