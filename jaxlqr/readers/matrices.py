"""One matrix, from a file or from a value in a study."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr.core import checks
from jaxlqr.core.errors import InputError, naming
from jaxlqr.readers import binary
from jaxlqr.readers.table import Expected, parse_matrix, parse_number
from jaxlqr.readers.text import read_text, spelled, tidy

_INLINE = re.compile(r"\s*\[.*|[\d\s.,;+eEdD-]+", re.S)


def _parse(where: object, text: str, expected: Expected) -> np.ndarray:
    with naming(str(where)):
        return parse_matrix(text, expected)


def _read(path: Path, expected: Expected, name: str | None) -> np.ndarray:
    if path.suffix.lower() not in binary.SUFFIXES:
        return _parse(path, read_text(path), expected)
    with binary.open_variables(path) as variables:
        chosen = next(iter(variables)) if len(variables) == 1 else spelled(name or "", variables)
        if chosen is None:
            raise InputError(
                f"it holds {', '.join(variables) or 'nothing'}, and {name or 'one matrix'} was "
                "wanted."
            )
        return checks.array(chosen, variables[chosen]())


def read_matrix(
    path: str | os.PathLike[str],
    *,
    rows: int | None = None,
    square: bool = False,
    name: str | None = None,
) -> np.ndarray:
    """Read a matrix from CSV, plain text, .npy, .npz or .mat.

    `rows` and `square` tell a header or an index of plain numbers from data. `name` picks a
    variable where the file holds several.
    """
    return checks.matrix(str(path), _read(Path(path), Expected(rows, square), name), column=True)


def number_or_text(value: Any) -> Any:
    """Return a quoted number as the number, and anything else as it is, at any depth of a list."""
    if isinstance(value, list):
        return [number_or_text(item) for item in value]
    if not isinstance(value, str):
        return value
    if value.strip().lower() == "inf":
        return np.inf
    number = None if "," in value else parse_number(tidy(value).strip())
    return value if number is None else number


def matrix_value(name: str, value: Any, folder: Path | None, expected: Expected) -> Any:
    """Return numbers, given numbers, a MATLAB literal, or a path relative to the folder."""
    value = number_or_text(value)
    if not isinstance(value, str):
        return value
    if _INLINE.fullmatch(text := tidy(value)):
        found = _parse(name, text if "[" in text else f"[{text}]", expected)
    elif folder is None:
        raise InputError(f"{name} must hold numbers, but it is {value!r:.60}.")
    else:
        found = _read(folder / value.strip().replace("\\", "/"), expected, name)
    return flattened(found, expected)


def flattened(found: np.ndarray, expected: Expected) -> np.ndarray:
    """Undo a file's two axes, where one number or one row stands for a number or a diagonal."""
    return found.squeeze() if found.size == 1 or (expected.square and 1 in found.shape) else found
