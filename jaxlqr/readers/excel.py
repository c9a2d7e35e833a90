"""Excel workbooks, read by openpyxl. Each sheet is a matrix, under the sheet's name."""

import csv
import io
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl

from jaxlqr._base.checks import most_rows
from jaxlqr._base.errors import InputError, naming
from jaxlqr.readers.delimited import Expected, parse_matrix
from jaxlqr.readers.variables import Variable, Variables, check_workbook

_MOST_ROWS = 2**20  # Excel's own limit


def _filled(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Yield each row that holds something, with its number."""
    sheet.reset_dimensions()  # many programs state them wrongly
    rows = enumerate(itertools.islice(sheet.values, _MOST_ROWS), 1)
    return ((k, row) for k, row in rows if any(cell is not None for cell in row))


def _matrix(formulas: Any, results: Any, expected: Expected) -> Any:
    """Read a sheet as a table of text would be, so that both know the same headers and labels."""
    written, stored = (
        dict(itertools.islice(_filled(sheet), most_rows() + 1)) for sheet in (formulas, results)
    )
    text = io.StringIO()
    last = 0
    for number, row in written.items():
        cells = stored.get(number, ())
        for column, (formula, cell) in enumerate(itertools.zip_longest(row, cells), 1):
            if formula is not None and cell is None and not str(formula).isspace() and formula:
                raise InputError(
                    f"row {number}, column {column} is a formula with no stored result. Open the "
                    "workbook in a spreadsheet, and save it."
                )
        text.write("\n" * (number - last - 1))
        plain = ("" if c is None else int(c) if isinstance(c, bool) else c for c in cells)
        csv.writer(text, delimiter="|").writerow(" ".join(str(c).split()) for c in plain)
        last = number
    return parse_matrix(text.getvalue(), expected, delimiter="|")


def variables(path: Path) -> Variables:
    """Return the sheets that hold something. A formula gives the result that was saved with it."""
    check_workbook(path)
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions
        formulas, results = (
            openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=only)
            for only in (False, True)
        )

    def variable(name: str) -> Variable:
        def read(expected: Expected) -> Any:
            with naming(f"sheet {name}"):
                return _matrix(formulas[name], results[name], expected)

        return Variable(read)

    return {s.title: variable(s.title) for s in formulas.worksheets if next(_filled(s), None)}
