"""Plants from files and from other libraries, discretised where they are in continuous time."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from jaxlqr.core import checks
from jaxlqr.core.errors import InputError, unknown, warn
from jaxlqr.core.node import NONNEGATIVE, POSITIVE, fields
from jaxlqr.linalg.modes import spectral_radius
from jaxlqr.plants.problem import Plant
from jaxlqr.readers import binary
from jaxlqr.readers.matrices import flattened, matrix_value, number_or_text
from jaxlqr.readers.table import Expected
from jaxlqr.readers.text import read_document, spelled, with_keys

TIME_KEYS = ("continuous", "dt")
_FILE_KEYS = (*fields(Plant), *TIME_KEYS, "Ts")
_UNUSED_KEYS = ("C", "D", "name", "description", "source", "notes")
_SQUARE = ("A", "Q", "R", "noise_cov")


def plant_values(table: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """Return a table with its matrices read. A comes first, as it tells how many rows B has."""
    values = dict(table)
    for key in (key for key in fields(Plant) if key in values):
        rows = len(checks.matrix("A", values["A"])) if key == "B" and "A" in values else None
        values[key] = matrix_value(key, values[key], folder, Expected(rows, key in _SQUARE))
    return values | {key: number_or_text(values[key]) for key in ("dt", "Ts") if key in values}


def file_values(path: Path) -> dict[str, Any]:
    """Return what a .json, .npz, .npy or .mat file says about a plant."""
    suffix = path.suffix.lower()
    if suffix == ".json":
        table = with_keys(read_document(path), (*_FILE_KEYS, *_UNUSED_KEYS), str(path))
        return plant_values(
            {k: v for k, v in table.items() if k in _FILE_KEYS and v is not None}, None
        )
    if suffix not in binary.SUFFIXES:
        raise InputError(
            f"{path} is not a plant file (.mat, .npz, .npy or .json). For one matrix a file, write "
            'a study with A = "A.csv"; `jaxlqr init` starts one.'
        )
    with binary.open_variables(path) as variables:
        if suffix == ".npy":
            both = checks.matrix("(A B)", next(iter(variables.values()))())
            if both.shape[1] <= len(both):
                raise InputError(
                    f"a plant in one array is (A B), with more columns than rows, not {both.shape}."
                )
            return {"A": both[:, : len(both)], "B": both[:, len(both) :]}
        names = {key: name for key in _FILE_KEYS if (name := spelled(key, variables))}
        unused = [name for name in variables if name not in (*names.values(), *_UNUSED_KEYS)]
        for name in unused:
            if difflib.get_close_matches(name.lower(), set(_FILE_KEYS) - set(names), cutoff=0.75):
                raise unknown("variable", name, _FILE_KEYS)
        values = {
            key: flattened(
                checks.array(key, variables[name]()), Expected(square=key in _SQUARE[1:])
            )
            for key, name in names.items()
        }
    if unused:
        warn(
            f"{path}: these variables are not part of a plant, and were not read: "
            f"{', '.join(unused[:20])}."
        )
    return values


def _flag(value: Any) -> bool:
    word = (
        str(value.item() if isinstance(value, np.ndarray) and value.size == 1 else value)
        .strip()
        .lower()
    )
    if word not in ("true", "false", "1", "0", "1.0", "0.0"):
        raise InputError(f"continuous must be true or false, but it is {value!r:.40}.")
    return word[0] in "t1"


def _step(stated: Mapping[str, Any], asked: Mapping[str, Any]) -> float | None:
    """Return the step with which to discretise, or None for a discrete-time model."""
    claims = {_flag(side["continuous"]) for side in (stated, asked) if "continuous" in side}
    own = stated.get("dt", stated.get("Ts"))
    if "Ts" in stated:  # MATLAB's sample time: 0 is continuous, and −1 is discrete but unknown
        claims.add(bool(checks.array("Ts", stated["Ts"]).item() == 0))
    elif own is not None and NONNEGATIVE.check("dt", own) == 0:
        claims.add(True)
    step = asked.get("dt", own or None)
    if len(claims) > 1:
        raise InputError(
            "The model is marked as both continuous and discrete. Make continuous, Ts and dt agree."
        )
    if not claims and step is not None:
        raise InputError(
            "dt is given, but nothing says whether A is in continuous time. Set continuous = true "
            "to discretise it with that step, or continuous = false if it is discrete already."
        )
    if True in claims:
        if step is None:
            raise InputError(
                "The model is in continuous time. Give the step dt, to discretise it by "
                "zero-order hold."
            )
        return POSITIVE.check("dt", step)
    if "dt" in asked and own is not None and own > 0 and not np.isclose(asked["dt"], own):
        raise InputError(
            f"The model is discrete already, with step {own:g}, and is not resampled. Leave dt out."
        )
    return None


def assemble(stated: Mapping[str, Any], asked: Mapping[str, Any]) -> Plant:
    """Return the plant that a source states, with what the user asks for laid over it."""
    asked = {key: value for key, value in asked.items() if value is not None}
    noise = {"sigma", "noise_cov"}
    values = {k: v for k, v in stated.items() if not (k in noise and noise & set(asked))} | asked
    for key in "AB":
        if key not in values:
            raise InputError(
                f"The plant has no {key}. It needs A and B; found: "
                f"{', '.join(values) or 'nothing'}."
            )
    step = _step(stated, asked)
    if missing := [key for key in "QR" if key not in values]:
        warn(f"The plant has no {' or '.join(missing)}, so the identity is used.")
    plant = Plant(**{"Q": 1.0, "R": 1.0} | {k: v for k, v in values.items() if k in fields(Plant)})
    if step is None:
        unmarked = not {*TIME_KEYS, "Ts"} & set(values)
        if (
            unmarked
            and spectral_radius(plant.A) > 1.001
            and np.linalg.eigvals(plant.A).real.max() <= 1e-9
        ):
            warn(
                "A is unstable in discrete time, but would not be in continuous time. If it is "
                "continuous, set continuous = true and dt."
            )
        return plant
    generator = np.pad(np.hstack([plant.A, plant.B]).astype(np.float64), ((0, plant.m), (0, 0)))
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(step * generator)[: plant.n]
    if not np.isfinite(held).all():
        raise InputError(f"exp(A dt) overflows with dt = {step:g}. Use a shorter step.")
    return plant.replace(A=held[:, : plant.n], B=held[:, plant.n :])


def read_plant(
    path: str | os.PathLike[str],
    *,
    continuous: bool | None = None,
    dt: float | None = None,
    **overrides: Any,
) -> Plant:
    """Read a plant from .mat, .npz, .json, or a .npy that holds (A B).

    `overrides` are arguments of `Plant`, and win over the file. A continuous-time model is
    discretised by zero-order hold with step `dt`; Q, R and the noise are per step, as given.
    """
    asked = with_keys(overrides, fields(Plant), "read_plant") | {"continuous": continuous, "dt": dt}
    return assemble(file_values(Path(path)), asked)


def from_system(
    system: Any,
    Q: Any,
    R: Any,
    *,
    dt: float | None = None,
    continuous: bool | None = None,
    **noise: Any,
) -> Plant:
    """Return the plant of a python-control or scipy.signal state-space object.

    A continuous-time system needs the step `dt`. Other arguments are those of `Plant`.
    """
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError(
            f"{type(system).__name__} is not a state-space system. Convert it with control.ss or "
            ".to_ss()."
        )
    stated = {"A": system.A, "B": system.B}
    if system.dt is not None:
        stated["Ts"] = -1 if system.dt is True else system.dt
    elif type(system).__module__.startswith("scipy"):
        stated["Ts"] = 0  # scipy's None is continuous; python-control's is unspecified
    elif continuous is None:
        raise InputError(
            "The system has no time base (dt is None). Pass continuous=True with dt, or "
            "continuous=False."
        )
    return assemble(
        stated,
        with_keys(noise, fields(Plant), "from_system")
        | {"Q": Q, "R": R, "dt": dt, "continuous": continuous},
    )
