"""Results as netCDF files."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.controllers.base import REASONS
from jaxlqr.core.errors import InputError
from jaxlqr.engine.advance import STATUSES
from jaxlqr.storage import files

# The variables that hold words, and are stored as their codes.
WORDS = {"status": STATUSES, "abort_reason": REASONS}
WORDS |= {"risk_reason": (*REASONS, "diverged"), "risk_kind": ("", "estimate", "bound", "stuck")}


def codes(name: str, words: np.ndarray) -> np.ndarray:
    """Return a variable's words as their codes."""
    return np.select([words == w for w in WORDS[name]], range(len(WORDS[name]))).astype(np.int8)


def check_runs(runs: Any) -> None:
    """Refuse what did not come from `simulate` or `load`."""
    if not isinstance(runs, xr.Dataset) or "first_update" not in runs:
        raise InputError("Expected the Dataset that jaxlqr.simulate or jaxlqr.load returns.")


def save(runs: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as netCDF-4. An older file there is kept until the new one is whole."""
    check_runs(runs)
    stored = runs.assign_attrs(files.stamp("runs")).drop_encoding()
    for name in WORDS.keys() & runs.data_vars.keys():
        flags = {
            "flag_values": np.arange(len(WORDS[name]), dtype=np.int8),
            "flag_meanings": " ".join(word.replace(" ", "_") or "none" for word in WORDS[name]),
        }
        stored[name] = runs[name].dims, codes(name, runs[name].values), flags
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
    for name in WORDS.keys() & runs.data_vars.keys():
        meanings = runs[name].attrs["flag_meanings"].split()
        words = np.array([word.replace("_", " ").replace("none", "") for word in meanings])
        runs[name] = runs[name].dims, words[runs[name].values]
    aliases = json.loads(runs.attrs.pop("aliases"))
    runs.attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in runs.attrs.items()}
    return runs.rename({alias: name for name, alias in aliases.items()})
