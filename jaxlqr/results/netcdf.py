"""Results as netCDF files."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr._base.errors import InputError
from jaxlqr.controllers.contract.controller import REASONS
from jaxlqr.controllers.parts.safe_start import HOLDS
from jaxlqr.loop.state import STATUSES
from jaxlqr.results import attributes, files

# The variables that hold words, and are stored as their codes.
WORDS = {"status": STATUSES, "abort_reason": REASONS, "hold_reason": HOLDS}
WORDS |= {"risk_reason": (*REASONS, "diverged"), "risk_kind": ("", "estimate", "bound", "stuck")}


def codes(name: str, words: np.ndarray) -> np.ndarray:
    """Return a variable's words as their codes."""
    return np.select([words == w for w in WORDS[name]], range(len(WORDS[name]))).astype(np.int8)


def check_runs(runs: Any) -> None:
    """Refuse what did not come from `simulate` or `load`."""
    if not isinstance(runs, xr.Dataset) or "first_update" not in runs:
        raise InputError("Expected the Dataset that jaxlqr.simulate or jaxlqr.load returns.")


def _holders(runs: xr.Dataset) -> list[Any]:
    """Return all that has attributes."""
    return [runs, *runs.variables.values()]


def save(runs: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as netCDF-4. An older file there is kept until the new one is whole.

    Args:
        runs: A result of `simulate` or `load`. Your own attributes are kept, if they are text,
            numbers, dates, or lists and dicts of those.
        path: The file, in a folder that exists.

    Raises:
        InputError: If the file cannot be written there, or an attribute cannot be saved. Where
            the system refused, as on a full disk, it is an `OSError` too.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> named = {"hint": learner, "none": controllers.certainty_equivalent(-0.4)}
        >>> runs = jaxlqr.simulate(plant, named, 1e5, 64)
        >>> jaxlqr.save(runs.assign_attrs(checked=True), "runs.nc")
        >>> jaxlqr.load("runs.nc").attrs["checked"]
        True
    """
    check_runs(runs)
    stored = runs.assign_attrs(files.stamp("runs")).drop_encoding().copy()
    for holder in _holders(stored):
        holder.attrs = attributes.encoded(holder.attrs)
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
        scratch.write_bytes(_image(stored))


def _image(stored: xr.Dataset) -> memoryview:
    """Return a file's bytes. If HDF5 itself met a full disk, it would later crash the process."""
    import h5netcdf  # a run that saves nothing need not wait for it

    image = io.BytesIO()
    # to_netcdf takes no buffer in an older xarray, nor in any while a Dask client is open.
    with h5netcdf.File(image, "w") as file:
        stored.compute().dump_to_store(xr.backends.H5NetCDFStore(file))
    return image.getbuffer()


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a saved result.

    Args:
        path: Its file, or its output folder.

    Returns:
        The `xarray.Dataset` that was saved.

    Raises:
        InputError: If there is no result there, or it is damaged or from a later release.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> runs = jaxlqr.simulate(plant, learner, 1e5, 64, out="first-run")
        >>> jaxlqr.load("first-run").identical(runs)
        True
    """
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
            f"{path} is not a jaxlqr result, or is damaged: it cannot be read as netCDF-4. "
            "Write results with jaxlqr.save, and open other netCDF files with xarray."
        ) from None
    for holder in _holders(runs):
        holder.attrs = attributes.decoded(holder.attrs)
    for name in WORDS.keys() & runs.data_vars.keys():
        if runs[name].dtype.kind in "UO":  # xarray's own to_netcdf writes the words themselves
            runs[name] = runs[name].astype(str)
            continue
        meanings = runs[name].attrs["flag_meanings"].split()
        words = np.array([word.replace("_", " ").replace("none", "") for word in meanings])
        runs[name] = runs[name].dims, words[runs[name].values]
    aliases = json.loads(runs.attrs.pop("aliases", "{}"))
    return runs.rename({alias: name for name, alias in aliases.items()})
