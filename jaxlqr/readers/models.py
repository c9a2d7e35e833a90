"""Plants from files and from other libraries, discretised where they are in continuous time."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, naming, warn
from jaxlqr._base.node import fields
from jaxlqr._base.types import ArrayLike
from jaxlqr.plants.problem import MATRICES, Plant
from jaxlqr.readers.delimited import Expected
from jaxlqr.readers.formats import open_variables
from jaxlqr.readers.matrices import matrix_value, number_or_text
from jaxlqr.readers.text import read_document, with_keys
from jaxlqr.readers.timebase import holding_step
from jaxlqr.readers.variables import held
from jaxlqr.readers.workspace import SQUARE, find_plant, warn_if_dropped


def plant_values(table: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """Return a table with its matrices read. A comes first, as it tells how many rows B has."""
    values = dict(table)
    for key in (key for key in MATRICES if key in values):
        rows = len(checks.matrix("A", values["A"])) if key == "B" and "A" in values else None
        values[key] = matrix_value(key, values[key], folder, Expected(rows, key in SQUARE))
    return values | {key: number_or_text(values[key]) for key in ("dt", "Ts") if key in values}


def file_values(path: Path, asked: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a file says about a plant. What is `asked` picks between its models."""
    to_hold = asked.get("continuous") is True or bool(asked.get("hold"))
    if path.suffix.lower() == ".json":
        table = {k: held(k, v) for k, v in read_document(path).items() if v is not None}
        with naming(str(path)):
            return find_plant(table, to_hold=to_hold, strict=True)
    with open_variables(path) as variables:
        return find_plant(variables, to_hold=to_hold, strict=False)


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
    missing = [key for key in "QR" if key not in values]
    if missing:
        warn(f"The plant has no {' or '.join(missing)}, so the identity is used.")
    plant = Plant(**{"Q": 1.0, "R": 1.0} | {k: v for k, v in values.items() if k in fields(Plant)})
    step = holding_step(stated, asked, plant.A)
    if step is None:
        return plant
    return Plant.from_continuous(**{name: getattr(plant, name) for name in fields(plant)}, dt=step)


def read_plant(
    path: str | os.PathLike[str],
    *,
    continuous: bool | None = None,
    dt: float | None = None,
    **overrides: Any,
) -> Plant:
    """Read a plant from a file of MATLAB, Octave, NumPy, Modelica, Excel or JSON.

    A continuous-time model is discretised by zero-order hold. Q, R and the noise are per step, as
    given. The whole state is taken as measured, and a warning says so if the file has another C.

    Args:
        path: The file.
        continuous: Whether the model is in continuous time. None, the default, goes by its source.
        dt: The step for which a continuous-time model is held; None.
        **overrides: Arguments of `Plant`, which win over the file.

    Returns:
        A `Plant`.

    Raises:
        InputError: If the file has no A and B, or is in continuous time and no step is given.

    Example:
        >>> np.savez("rig.npz", A=[[0.9]], B=[[2.0]])
        >>> jaxlqr.read_plant("rig.npz", Q=1, R=1).B
        array([[2.]])
    """
    asked = with_keys(overrides, fields(Plant), "read_plant") | {"continuous": continuous, "dt": dt}
    return assemble(file_values(Path(path), asked), asked)


def from_system(
    system: Any,
    Q: ArrayLike,
    R: ArrayLike,
    *,
    dt: float | None = None,
    continuous: bool | None = None,
    **noise: Any,
) -> Plant:
    """Return the plant of a python-control or scipy.signal state-space object.

    The whole state is taken as measured. C and D are not used, and a warning says so unless C = I.

    Args:
        system: The object.
        Q: The state's weight, as in `Plant`.
        R: The input's weight.
        dt: The step for which a continuous-time model is held; None.
        continuous: Whether the model is in continuous time. None, the default, goes by its source.
        **noise: Other arguments of `Plant`, such as `sigma` and `S`.

    Returns:
        A `Plant`.

    Raises:
        InputError: If it is no state-space system, or is in continuous time and no step is given.

    Example:
        >>> import scipy.signal
        >>> jaxlqr.from_system(scipy.signal.StateSpace(0, 1, 1, 0), Q=1, R=1, dt=0.5).B.round(3)
        array([[0.5]])
    """
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError(
            f"{type(system).__name__} is not a state-space system. Convert it with control.ss or "
            ".to_ss()."
        )
    stated = {"A": system.A, "B": system.B}
    if system.dt is not None:
        stated |= {"Ts": -1 if system.dt is True else system.dt, "continuous": system.dt == 0}
    elif type(system).__module__.startswith("scipy"):
        stated["Ts"] = 0  # scipy's None is continuous; python-control's is unspecified
    elif continuous is None:
        raise InputError(
            "The system has no time base (dt is None). Pass continuous=True with dt, or "
            "continuous=False."
        )
    plant = assemble(
        stated,
        with_keys(noise, fields(Plant), "from_system")
        | {"Q": Q, "R": R, "dt": dt, "continuous": continuous},
    )
    warn_if_dropped("The system's C", getattr(system, "C", ()), plant.n)
    return plant
