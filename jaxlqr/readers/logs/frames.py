"""Whatever holds a log, as a DataFrame. Columns with no name are numbered from 0."""

import csv
import io
import os
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, naming, unknown
from jaxlqr.readers.delimited import Expected
from jaxlqr.readers.formats import holds_variables, open_variables
from jaxlqr.readers.logs import iddata
from jaxlqr.readers.logs.columns import RUN, names_a_clock
from jaxlqr.readers.logs.origin import Source
from jaxlqr.readers.logs.table import HEAD_ROWS, Table, find_header, told_apart, with_names
from jaxlqr.readers.logs.text_table import read_text_table
from jaxlqr.readers.text import check_file
from jaxlqr.readers.variables import Variables, check_workbook, held

MAX_LOG_BYTES = 2**29  # a few million rows of ten columns
File = str | os.PathLike | io.IOBase  # by its path, or open


def _by_later_headers(frame: pd.DataFrame) -> pd.DataFrame:
    """Where a row of cells holds the header again, read the rows below it by its names."""
    texts = [k for k, kind in frame.dtypes.items() if kind.kind == "O"]
    if len(texts) < 2 or not frame.columns.is_unique:
        return frame
    headers = np.flatnonzero(frame[texts].isin(texts).sum(axis=1) > 1)
    if not len(headers):
        return frame
    before = frame[texts].to_numpy(object)
    after = before.copy()
    after[headers[0] :] = np.nan
    for header, end in zip(headers, [*headers[1:], len(frame)], strict=True):
        for k, name in enumerate(before[header]):
            if isinstance(name, str) and name in texts:
                after[header + 1 : end, texts.index(name)] = before[header + 1 : end, k]
    frame = frame.copy()
    frame[texts] = after
    return frame.infer_objects()


def _of_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> Table | None:
    """Return a sheet's table, or None if the sheets are the matrices x and u."""
    check_workbook(path)
    sheets = pd.read_excel(path, sheet_name=None, header=None, engine="openpyxl")
    sheets = {name: cells for name, cells in sheets.items() if not cells.empty}
    if sheet is None and {"x", "u"} <= {name.lower() for name in sheets}:
        return None
    if sheet is not None and sheet not in sheets:
        raise unknown("sheet", sheet, sheets)
    if sheet is None and len(sheets) > 1:
        holding = [
            k for k, cells in sheets.items() if cells.head(HEAD_ROWS).isin(wanted).any(axis=None)
        ]
        if len(holding) != 1:
            raise InputError(f"it has the sheets {', '.join(sheets)}. Pick one with sheet=.")
        sheet = holding[0]
    if not sheets:
        raise InputError("it holds no rows of numbers.")
    cells = with_names(sheets[sheet] if sheet else next(iter(sheets.values())), None)
    head = [
        ["" if pd.isna(cell) else str(cell) for cell in row] for row in cells.head(HEAD_ROWS).values
    ]
    first_row, names = find_header(head, wanted)
    rows = with_names(cells.iloc[first_row:].infer_objects(), names)
    rows = _by_later_headers(rows)
    return Table(rows.set_axis(rows.index + 1), Source(str(path), is_from_zero=False))


def _arrays(variables: Variables, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield the variables that could be series, and the fields of structs that could."""
    for name, variable in variables.items():
        try:
            value = variable.read(Expected())
        except InputError as error:
            if "limit" in str(error) or (len(variables) == 1 and variable.is_struct):
                raise
            continue  # text, or an object
        if variable.is_struct:
            yield from _arrays(value, f"{prefix}{name}." if len(variables) > 1 else prefix)
        elif np.size(value) > 1 and np.ndim(value) <= 2:
            yield prefix + name, np.asarray(value)


def _of_variables(variables: Variables) -> pd.DataFrame:
    """Lay series side by side. A matrix x gives the columns x[0], x[1], and so on."""
    arrays = dict(_arrays(variables))
    if not arrays:
        raise InputError("it holds no series of numbers.")
    rows = max(max(array.shape) for array in arrays.values())
    if len(arrays) == 1:
        (array,) = arrays.values()
        return pd.DataFrame(array if len(array) == rows else array.T)
    columns: dict[str, pd.Series] = {}
    for name, array in arrays.items():
        array = array.reshape(len(array), -1)
        array = array if len(array) >= rows - 1 else array.T
        if len(array) >= rows - 1:  # the last state needs no input
            names = (
                [f"{name}[{k}]" for k in range(array.shape[1])] if array.shape[1] > 1 else [name]
            )
            columns |= dict(zip(names, map(pd.Series, array.T), strict=True))
        elif name.lower() in ("x", "u"):
            raise InputError(
                f"{name} has {max(array.shape):,} steps, but other series have {rows:,}."
            )
    return pd.DataFrame(columns)


def _of_file(path: Path, wanted: Sequence[str], sheet: str | None) -> Table:
    if path.is_file() and path.stat().st_size > MAX_LOG_BYTES:
        raise InputError(
            f"{path} has {path.stat().st_size / 2**20:,.0f} MiB, and a log is limited to "
            f"{MAX_LOG_BYTES // 2**20} MiB. Split it, and give the parts as a list."
        )
    check_file(path, MAX_LOG_BYTES)
    with naming(str(path)), warnings.catch_warnings(action="ignore"):  # of styles and mixed types
        try:
            if path.suffix.lower() in (".xlsx", ".xlsm"):
                table = _of_workbook(path, wanted, sheet)
                if table is not None:
                    return table
            elif not holds_variables(path):
                return read_text_table(path, wanted)
        except InputError:
            raise
        except (ValueError, OSError, KeyError, csv.Error, zipfile.BadZipFile) as error:
            raise InputError(f"it cannot be read as a table ({str(error).strip()}).") from None
    with open_variables(path) as variables:
        table = iddata.table(variables, wanted) or Table(_of_variables(variables))
    first = int(path.suffix.lower() in (".mat", ".m"))  # MATLAB counts from 1
    frame = table.frame.set_axis(pd.RangeIndex(first, first + len(table.frame)))
    return table._replace(frame=frame, source=Source(str(path), is_from_zero=not first))


def _of_open_file(file: Any, wanted: Sequence[str], sheet: str | None) -> Table:
    """Read what is left of a stream, by way of a copy on disk."""
    content = file.read(MAX_LOG_BYTES + 1)
    name = Path(str(getattr(file, "name", "log"))).name
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        try:
            table = as_table(path, wanted, sheet)
        except InputError as error:
            raise InputError(str(error).replace(str(path), "The open file")) from None
    return table._replace(source=table.source._replace(name=name * hasattr(file, "name")))


def _of_array(value: Any) -> pd.DataFrame:
    try:
        array: Any = (
            np.ma.filled(np.ma.asarray(value, float), np.nan) if np.isrealobj(value) else None
        )
    except (TypeError, ValueError):
        array = None
    if array is None or array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"A log needs real numbers with a row for each step, but got {value!r:.60}. Give a "
            "file, a DataFrame, or a pair (x, u)."
        )
    return pd.DataFrame(array)


def _by_run(frame: pd.DataFrame) -> pd.DataFrame:
    """Of an index with several levels, keep the clock. The others tell the runs apart."""
    index = frame.index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    clocks = [k for k, v in enumerate(levels) if v.dtype.kind in "mM" or names_a_clock(v.name)]
    clock = clocks[-1] if clocks else index.nlevels - 1
    runs, _ = index.droplevel(clock).factorize()
    flat = _of_frame(frame.set_axis(levels[clock]).assign(**{RUN: runs}))
    return flat.iloc[np.argsort(runs, kind="stable")]


def _of_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a DataFrame with what its index tells as columns."""
    if frame.index.nlevels > 1:
        return _by_run(frame)
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    index = frame.index
    is_clock = index.dtype.kind in "fmM" or index.name is not None
    skips = index.dtype.kind in "iu" and not isinstance(index, pd.RangeIndex)
    name = index.name or ("time" if is_clock else "index")
    if (is_clock or skips) and name not in frame.columns:
        return frame.rename_axis(name).reset_index()
    return frame.reset_index(drop=True)


def _in_memory(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.Series):
        source = source.to_frame()
    if isinstance(source, pd.DataFrame):
        return _of_frame(_by_later_headers(source))
    if isinstance(source, np.ndarray) and source.dtype.names:
        return pd.DataFrame(source)
    if isinstance(source, Mapping):
        return _of_variables({str(k): held(str(k), np.asarray(v)) for k, v in source.items()})
    return _of_array(source)


def as_table(source: Any, wanted: Sequence[str], sheet: str | None) -> Table:
    """Return one table. The `wanted` names help to tell its header from other text."""
    if isinstance(source, str | os.PathLike):
        with checks.reading_a_log():
            table = _of_file(Path(source), wanted, sheet)
    elif isinstance(source, io.IOBase):
        table = _of_open_file(source, wanted, sheet)
    else:
        table = Table(_in_memory(source))
    return table._replace(frame=told_apart(table.frame))
