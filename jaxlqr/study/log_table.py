"""A log as a study file names it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxlqr._base.errors import InputError
from jaxlqr.readers.delimited import Expected
from jaxlqr.readers.logs.reading import read_log
from jaxlqr.readers.logs.steps import Log
from jaxlqr.readers.matrices import is_inline, matrix_value
from jaxlqr.readers.text import spelled, with_keys

_OPTIONS = (
    "states",
    "outputs",
    "inputs",
    "time",
    "dayfirst",
    "sheet",
    "operating_point",
    "wraps",
    "keep_outliers",
)


def _paths(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_paths(item, folder) for item in value]
    return folder / str(value).strip().replace("\\", "/")


def read_table(value: Any, folder: Path, key: str, *, outputs: bool = False) -> Log:
    """Read a file or several, or a table with `file` and the arguments of `read_log`."""
    table = with_keys(
        value if isinstance(value, Mapping) else {"file": value}, ("file", *_OPTIONS), key
    )
    if "file" not in table:
        raise InputError(f'{key} needs a file, as in {key} = {{ file = "log.csv" }}.')
    if outputs and "states" not in table:
        table.setdefault("outputs", True)
    return read_log(_paths(table.pop("file"), folder), **table)


def read_columns(table: Mapping[str, Any], columns: list[Any], folder: Path) -> Log:
    """Read some columns of a table's `file` as a log's states. Its one input is the first again."""
    options = {key: table[key] for key in _OPTIONS if key in table}
    path = _paths(table["file"], folder)
    return read_log((path, path), columns, columns[:1], **options)


def data_value(value: Any, folder: Path, *, outputs: bool = False) -> Any:
    """Return a learner's `data`. A bare file, or x and u, is measured from zero, as in Python."""
    if not isinstance(value, Mapping):
        return _paths(value, folder)
    if spelled("file", value):
        return read_table(value, folder, "data", outputs=outputs)
    x = "y" if outputs else "x"
    table = with_keys(value, (x, "u", "wraps", "keep_outliers"), "data")
    options = {key: table.pop(key) for key in table.keys() - {x, "u"}}
    if len(table) < 2:
        raise InputError(
            f'data must be a file, or a table such as {{ {x} = "{x}.csv", u = "u.csv" }}.'
        )
    pair = tuple(
        matrix_value(name, table[name], None, Expected())
        if is_inline(table[name])
        else _paths(table[name], folder)
        for name in (x, "u")
    )
    return read_log(pair, operating_point=(0, 0), outputs=outputs, **options) if options else pair
