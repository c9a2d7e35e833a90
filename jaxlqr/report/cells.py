"""Walking the cells of a result: one per controller and point of a sweep."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr._base.errors import printable, unknown
from jaxlqr.results import growth, tally
from jaxlqr.results.netcdf import WORDS, check_runs, codes
from jaxlqr.simulation import dataset

REGRETS = {"pseudo_regret": "pseudo-regret", "regret": "realised regret"}


def check_variable(variable: str) -> None:
    """Refuse a variable that is no regret."""
    if variable not in REGRETS:
        raise unknown("variable", variable, REGRETS)


def named_after(variable: str, table: pd.DataFrame) -> pd.DataFrame:
    """Say which regret a table is of. As the name of its columns, that stays with any of them."""
    table.attrs["variable"] = table.columns.name = variable
    return table


def cell_dims(runs: xr.Dataset) -> list[str]:
    """Return the controller dimension, if there is one, and the swept ones."""
    check_runs(runs)
    return [str(dim) for dim in runs.first_update.dims]


def each_cell(runs: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """Yield each cell's coordinates and data."""
    dims = cell_dims(runs)
    for position in np.ndindex(runs.first_update.shape):
        cell = runs.isel(dict(zip(dims, position, strict=True)))
        yield {dim: cell[dim].item() for dim in dims}, cell


def label(point: dict[str, Any]) -> str:
    """Name a cell."""
    words = (
        str(v) if k == "controller" else f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}"
        for k, v in point.items()
    )
    return printable(", ".join(words))


def windows(cell: xr.Dataset) -> tuple[int, ...] | None:
    """Return the checkpoints between which a cell's growth is measured."""
    return growth.windows(cell.time.values, cell.first_update.item(), cell.epoch_ratio.item())


def has_seeds(runs: xr.Dataset) -> bool:
    """Say whether a result holds every seed, or only their summary."""
    return "seed" in runs.dims


def summarised(cell: xr.Dataset) -> xr.Dataset:
    """Return one cell as `summary_only` would have returned it."""
    if not has_seeds(cell):
        return cell if "window_regret_mean" in cell else cell.rename(dataset.OLD_NAMES)
    per_seed = (k for k in cell.data_vars if "seed" in cell[k].dims)
    seeds = {str(k): cell[k].transpose("seed", ...).values for k in per_seed}
    seeds = tally.upgraded(seeds | {k: codes(k, seeds[k]) for k in WORDS if k in seeds})
    variables = dataset.summary_variables(tally.tally(seeds, cell.time.values, windows(cell)))
    return xr.Dataset(variables, {"time": cell.time.values} | dataset.summary_coords(variables))
