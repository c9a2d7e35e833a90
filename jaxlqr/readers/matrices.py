"""One matrix, from a file or from a value in a study."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, naming
from jaxlqr._base.types import Matrix
from jaxlqr.readers.delimited import Expected, parse_matrix, parse_number
from jaxlqr.readers.formats import open_variables
from jaxlqr.readers.text import spelled, tidy
from jaxlqr.readers.variables import UNNAMED, Variable, Variables

_INLINE = re.compile(r"\s*(?:[\w.]*array\()?\[.*|[\d\s.,;+eEdD-]+", re.S)


def _find(variables: Variables, name: str) -> Variable | None:
    """Return the variable of this name, or of a path such as "sys.A", or that field of a struct."""
    root, _, rest = name.partition(".")
    key = spelled(name, variables)
    if key:
        return variables[key]
    structs = [v for k, v in variables.items() if v.is_struct and (not rest or k == root)]
    searched = (_find(struct.read(Expected()), rest or name) for struct in structs)
    found = [variable for variable in searched if variable]
    return found[0] if len(found) == 1 else None


def _read(path: Path, expected: Expected, name: str | None, *, strict: bool) -> np.ndarray:
    """Unless `strict`, a file's only matrix is taken under any name."""
    with open_variables(path) as variables:
        chosen = _find(variables, name) if name else None
        if not chosen and len(variables) == 1 and (not (strict and name) or UNNAMED in variables):
            chosen = next(iter(variables.values()))
        if not chosen or chosen.is_struct:
            raise InputError(
                f"it holds {', '.join(variables) or 'nothing'}, and "
                + (f"no matrix {name}." if name else "one matrix was wanted. Pick it with name=.")
            )
        return np.asarray(checks.array(name or "the matrix", chosen.read(expected)))


def read_matrix(
    path: str | os.PathLike[str],
    *,
    rows: int | None = None,
    square: bool = False,
    name: str | None = None,
) -> np.ndarray:
    """Read a matrix from text, CSV, Excel, Matrix Market, or a file of NumPy, MATLAB or Octave.

    Args:
        path: The file.
        rows: The rows that it should have, to tell a header of plain numbers from data; None.
        square: Whether it should be square, to tell an index column from data; False.
        name: A variable, a sheet, or a struct's field such as "sys.A"; None.

    Returns:
        A NumPy array with two axes.

    Raises:
        InputError: If the file cannot be read, or could be read in two ways.

    Example:
        >>> np.savetxt("A.csv", np.eye(2), delimiter=",")
        >>> jaxlqr.read_matrix("A.csv").shape
        (2, 2)
    """
    found = _read(Path(path), Expected(rows, square), name, strict=True)
    return np.asarray(checks.matrix(str(path), found, column=True))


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


def is_inline(value: Any) -> bool:
    """Say whether a study's value holds numbers itself, and is no path."""
    return not isinstance(value, str) or bool(_INLINE.fullmatch(tidy(value)))


def matrix_value(name: str, value: Any, folder: Path | None, expected: Expected) -> Any:
    """Return numbers, given numbers, a MATLAB literal, or a path relative to the folder."""
    value = number_or_text(value)
    if not isinstance(value, str):
        return value
    text = tidy(value)
    if _INLINE.fullmatch(text):
        with naming(name):
            found = parse_matrix(text if "[" in text else f"[{text}]", expected)
    elif folder is None:
        raise InputError(f"{name} must hold numbers, but it is {value!r:.60}.")
    else:
        found = _read(folder / value.strip().replace("\\", "/"), expected, name, strict=False)
    return flattened(found, expected)


def flattened(found: Matrix, expected: Expected) -> Matrix:
    """Undo a file's two axes, where one number or one row stands for a number or a diagonal."""
    return found.squeeze() if found.size == 1 or (expected.square and 1 in found.shape) else found
