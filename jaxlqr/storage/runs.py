"""Results as netCDF files."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.core.errors import InputError
from jaxlqr.engine.advance import STATUSES
from jaxlqr.storage import files


def status_codes(status: np.ndarray) -> np.ndarray:
    """Return statuses as their codes."""
    return np.select([status == name for name in STATUSES], range(len(STATUSES))).astype(np.int8)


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
