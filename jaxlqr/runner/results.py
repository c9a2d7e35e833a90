"""Results as xarray Datasets, and as netCDF files."""

import json
import os
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.core.errors import InputError
from jaxlqr.runner import files, tally
from jaxlqr.runner.job import Job
from jaxlqr.runner.tally import STATUSES, Arrays

# A variable's dimensions within one cell, and its values.
Variables = dict[str, tuple[tuple[str, ...], Any]]


def seed_variables(seeds: Arrays) -> Variables:
    """Name the dimensions of one cell's per-seed arrays."""
    named = seeds | {"status": np.array(STATUSES)[seeds["status"]]}
    return {name: (("seed", "time")[: value.ndim], value) for name, value in named.items()}


def summary_variables(tallied: Arrays) -> Variables:
    """Read one cell's tally out as variables."""
    return {
        f"{name}_{statistic}": (dims, value)
        for name, dims in tally.SERIES.items()
        for statistic, value in tally.statistics(tallied[name]).items()
    } | {
        "status_count": (("status",), tallied["status_count"]),
        "warming_count": ((), tallied["warming_count"]),
    }


def status_codes(status: np.ndarray) -> np.ndarray:
    """Return statuses as their codes."""
    return np.select([status == name for name in STATUSES], range(len(STATUSES))).astype(np.int8)


def stack_cells(cells: list[Variables], coords: dict[str, Any]) -> xr.Dataset:
    """Lay cells out over the coordinates. Each cell is emptied as it is copied, to save memory."""
    shape, variables = tuple(map(len, coords.values())), {}
    for name, (dims, like) in list(cells[0].items()):
        values = np.stack([cell.pop(name)[1] for cell in cells])
        variables[name] = (*coords, *dims), values.reshape(shape + np.shape(like))
    return xr.Dataset(variables, coords)


def make_dataset(job: Job, seeds: int, found: dict[str, Variables]) -> xr.Dataset:
    """Assemble a job's result from the variables of its distinct cells."""
    cells = [
        found[cell.name]
        | {
            "optimal_cost": ((), cell.best.cost),
            "first_update": ((), cell.first_update),
            "epoch_ratio": ((), cell.epoch_ratio),
        }
        for cell in job.cells
    ]
    found.clear()
    settings = job.settings
    inner = {"status": list(STATUSES)} if settings.summary_only else {"seed": np.arange(seeds)}
    versions = {
        f"{name}_version": metadata.version(name) for name in ("jaxlqr", "jax", "jaxlib", "numpy")
    }
    plain = {name: getattr(settings, name) for name in ("horizon", "seed", "method", "precision")}
    attrs = (
        files.stamp("runs") | versions | plain | {"seeds": seeds, "study": json.dumps(job.record)}
    )
    return (
        stack_cells(cells, job.coords)
        .assign_coords(time=settings.times, **inner)
        .assign_attrs(attrs)
    )


def check_runs(runs: Any) -> None:
    """Refuse what did not come from `simulate` or `load`."""
    if not isinstance(runs, xr.Dataset) or "first_update" not in runs:
        raise InputError("Expected the Dataset that jaxlqr.simulate or jaxlqr.load returns.")


def save(runs: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as netCDF-4. An older file there is kept until the new one is whole."""
    check_runs(runs)
    stored = runs.assign_attrs(files.stamp("runs")).drop_encoding()
    if "status" in runs.data_vars:
        flags = {
            "flag_values": np.arange(len(STATUSES), dtype=np.int8),
            "flag_meanings": " ".join(STATUSES),
        }
        stored["status"] = runs.status.dims, status_codes(runs.status.values), flags
    # A slash in a controller's name reaches the name of its sweep, where HDF5 would see a path.
    aliases = {name: f"sweep_{k}" for k, name in enumerate(map(str, runs.coords)) if "/" in name}
    stored = stored.rename(aliases).assign_attrs(aliases=json.dumps(aliases))
    with files.atomic(Path(path)) as scratch:
        stored.to_netcdf(scratch, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a saved result, given its file or its output folder."""
    path = Path(path) / "runs.nc" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"There is no result at {path}. Check the path, or finish the run.")
    try:
        with xr.open_dataset(path, engine="h5netcdf", phony_dims="sort") as stored:
            files.check_stamp(stored.attrs, "runs", path)
            runs = stored.load().drop_encoding()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path} is not a jaxlqr result, or is damaged: it cannot be read as netCDF-4."
        ) from None
    if "status" in runs.data_vars:
        meanings = np.array(runs.status.attrs["flag_meanings"].split())
        runs["status"] = runs.status.dims, meanings[runs.status.values]
    aliases = json.loads(runs.attrs.pop("aliases"))
    runs.attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in runs.attrs.items()}
    return runs.rename({alias: name for name, alias in aliases.items()})
