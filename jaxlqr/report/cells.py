"""Walking the cells of a result: one per controller and point of a sweep."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr._base.errors import printable, unknown
from jaxlqr.results import growth, tally
from jaxlqr.results.netcdf import WORDS, check_runs, codes
from jaxlqr.simulation import dataset, tails

Point = dict[str, Any]  # coordinates, by dimension
REGRETS = {"pseudo_regret": "pseudo-regret", "regret": "realised regret"}


def check_variable(variable: str) -> None:
    """Refuse a variable that is no regret."""
    if variable not in REGRETS:
        raise unknown("variable", variable, REGRETS)


def named_after(variable: str, table: pd.DataFrame) -> pd.DataFrame:
    """Say which regret a table is of. As the name of its columns, that stays with any of them."""
    table.attrs["variable"] = table.columns.name = variable
    return table


def label(point: Point) -> str:
    """Name a point."""
    words = (
        str(v) if k == "controller" else f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}"
        for k, v in point.items()
    )
    return printable(", ".join(words))


@dataclasses.dataclass
class CellResult:
    """One controller at one point of a sweep: its coordinates, and its part of the result."""

    point: Point
    data: xr.Dataset

    @functools.cached_property
    def summary(self) -> xr.Dataset:
        """Its data as `summary_only` would have returned them."""
        data = self.data
        if "seed" not in data.dims:
            return data if "window_regret_mean" in data else data.rename(dataset.OLD_NAMES)
        per_seed = (k for k in data.data_vars if "seed" in data[k].dims)
        seeds = {str(k): data[k].transpose("seed", ...).values for k in per_seed}
        seeds = tally.upgraded(seeds | {k: codes(k, seeds[k]) for k in WORDS if k in seeds})
        variables = dataset.summary_variables(tally.tally(seeds, data.time.values, self.windows))
        return xr.Dataset(variables, {"time": data.time.values} | dataset.summary_coords(variables))

    @property
    def windows(self) -> tuple[int, ...] | None:
        """The checkpoints between which its growth is measured."""
        data = self.data
        return growth.windows(data.time.values, data.first_update.item(), data.epoch_ratio.item())

    @property
    def is_heavy(self) -> bool:
        """Whether its noise is such that no interval holds for a mean."""
        return tails.is_heavy_cell(self.data)

    @property
    def risk_kind(self) -> str:
        """The `kind` of its risk, or "" if that was not computed."""
        return self.data.risk_kind.item() if "risk_kind" in self.data else ""

    @functools.cached_property
    def counts(self) -> dict[str, int]:
        """The number of its seeds with each status."""
        return self.summary.status_count.to_series().to_dict()

    @property
    def seeds(self) -> int:
        """The number of all its seeds."""
        return sum(self.counts.values())

    def total(self, event: str) -> int:
        """Return how often its seeds met an event, which is never if the result lacks it."""
        return round(float(self.summary.get(f"{event}_mean", 0)) * self.seeds)


def cell_dims(runs: xr.Dataset) -> list[str]:
    """Return the controller dimension, if there is one, and the swept ones."""
    check_runs(runs)
    return [str(dim) for dim in runs.first_update.dims]


def swept_dims(runs: xr.Dataset) -> list[str]:
    """Return the swept dimensions."""
    return [dim for dim in cell_dims(runs) if dim != "controller"]


def _parts(runs: xr.Dataset, dims: list[str]) -> Iterator[tuple[Point, xr.Dataset]]:
    for position in np.ndindex(*(runs.sizes[dim] for dim in dims)):
        part = runs.isel(dict(zip(dims, position, strict=True)))
        yield {dim: part[dim].item() for dim in dims}, part


def each_cell(runs: xr.Dataset) -> list[CellResult]:
    """Return the cells of a result."""
    return [CellResult(point, part) for point, part in _parts(runs, cell_dims(runs))]


def groups(runs: xr.Dataset, varying: list[str]) -> list[tuple[Point, list[CellResult]]]:
    """Return the cells in groups, each with the coordinates that it shares: all but `varying`."""
    shared = [dim for dim in cell_dims(runs) if dim not in varying]
    return [(point, each_cell(part)) for point, part in _parts(runs, shared)]
