"""A matrix from text, as spreadsheets, MATLAB, NumPy, pandas and Fortran write it."""

import csv
import re
from typing import NamedTuple

import numpy as np

from jaxlqr._base.checks import MAX_DIMENSION, check_size, most_rows
from jaxlqr._base.errors import InputError, warn
from jaxlqr.readers.text import tidy

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{group} '][0-9]{{3}})+(\{mark}[0-9]+)?")
    for mark, group in (".,", ",.")
}
# A cell that was meant as a number, so that its row is never taken for a header.
_NUMERIC = re.compile(
    r"[+-]?[.,]?[0-9].*|[+-]?(nan|inf|infinity)|n/?a|null|none|#[a-z/0]+[!?]?|[-=?].*", re.I
)
_INDEX_NAMES = {
    *("", "#", "i", "k", "n", "id", "idx", "index", "row", "state"),
    *("no", "no.", "nr", "nr.", "unnamed: 0"),
}
_REPR = re.compile(
    r"\s*(?:\w+\s*=\s*)?(?:\w+\.)*(?:as)?(?:array|matrix|tensor)\(\s*(\[.*\])[^\[\]]*\)\s*",
    re.S | re.I,
)
_COMMENT = re.compile(r"\s*(%|//|#(?![A-Z/0]{3,}[!?]?[,;\t]))")  # but not Excel's #DIV/0!
SEPARATOR_LINE = re.compile(r'"?sep=(?P<mark>.)"?\s*', re.I)  # as Excel reads it
_LITERAL = re.compile(r"\s*(?:\w+\s*=\s*)?\[(.*)\]\s*;?\s*", re.S)


class Expected(NamedTuple):
    """What is known of the shape. It settles readings that the text leaves open."""

    rows: int | None = None
    square: bool = False


class _Row(NamedTuple):
    line: int
    cells: list[str]
    blanks: int = 0  # empty cells after the last one


def _is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _comma_is_decimal(lines: list[str], expected: Expected) -> bool:
    """Decide between one column of decimal commas and two of whole numbers, as in `0,5`."""
    if not all(re.fullmatch(r"[+-]?\d+(,\d+([eEdD][+-]?\d+)?)?", line) for line in lines):
        return False
    if expected.square:
        return len(lines) == 1
    if any("," not in line or re.match(r"-0,|.*,0\d", line) for line in lines):
        return True
    if any(line.endswith(",0") for line in lines):
        return False
    raise InputError(
        f"{lines[0]!r} may be one number with a decimal comma, or two numbers. Add a first line "
        "'sep=;' for one number, or 'sep=,' for two."
    )


def _delimiter(lines: list[str], expected: Expected) -> str:
    """Choose the separator from the lines that end in a number. A space stands for any blanks."""
    data = [
        re.sub(r'"[^"]*"', "0", line).strip()
        for line in lines
        if re.search(r"(^|[\s,;|\"])[+-]?[\d.][\d.eEdD+-]*[\s,;|\"]*$", line)
    ]
    data = [line for line in data if not line[0].isalpha()] or data[-1:]
    for mark in ";|\t":
        if any(mark in line.rstrip("; ") for line in data):
            return mark
    if all("," not in line for line in data):
        return " "
    if any(re.search(r"\d\s+[+-]?[\d.]", line) for line in data):
        return " "
    return ";" if _comma_is_decimal([line.rstrip("; ") for line in data], expected) else ","


def _cells(line: str, mark: str) -> list[str]:
    """Split one line at a separator."""
    if mark != ";":
        line = re.sub(r"\s+[#%].*|;\s*$", "", line)  # a comment, or MATLAB's end of a row
    if mark == " ":
        line = re.sub(r"\s+", " ", line.strip())
    (quoted,) = csv.reader([line], delimiter=mark, skipinitialspace=True)
    cells = [cell.strip().removeprefix("'").removesuffix("'") for cell in quoted]

    # Blanks and tabs may be mixed, and rows of blanks may end in a semicolon.
    may_hold_blanks = mark == "\t" or (mark == ";" and len(cells) == 1)
    words = " ".join(cells).split()
    if may_hold_blanks and all(cells) and all(map(_NUMBER.fullmatch, words)):
        return words
    return cells


def _split(text: str, expected: Expected, mark: str | None) -> tuple[list[_Row], str]:
    """Return the rows of a text, and the separator that was given, declared or found."""
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line)
    }
    if len(lines) > most_rows() or any(len(line) > 64 * MAX_DIMENSION for line in lines.values()):
        raise InputError(
            f"it is larger than a matrix of {MAX_DIMENSION} rows and columns, the limit."
        )
    declared = SEPARATOR_LINE.fullmatch(lines[min(lines)]) if lines else None
    if declared and not mark:
        mark = declared["mark"]
        del lines[min(lines)]
    mark = mark or _delimiter(list(lines.values()), expected)

    rows = []
    for number, line in lines.items():
        cells = _cells(line, mark)
        slots = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        rows.append(_Row(number, cells, blanks=slots - len(cells)))
    while rows and all(row.cells[:1] == [""] for row in rows):
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    return rows, mark


def _counts(cells: list[str]) -> bool:
    """Say whether cells count up from 0 or from 1."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _without_labels(rows: list[_Row], expected: Expected) -> list[_Row]:
    """Drop titles, a header and an index column."""
    width = len(rows[-1].cells)
    labelled = width > 1 and bool(rows[-1].cells[0]) and not _is_numeric(rows[-1].cells[0])
    header: list[str] = []
    while rows:
        first, *rest = cells = rows[0].cells or [""]
        has_numbers = len(cells) == width and any(map(_is_numeric, rest))
        numbers_the_columns = len(rows) > 1 and not first and _counts(rest)
        is_data = has_numbers and (labelled or not _counts(rest)) and not numbers_the_columns
        if _is_numeric(first) or is_data:
            break
        header = cells
        rows = rows[1:]
    if not rows:
        return rows
    if max(len(row.cells) for row in rows) < len(header) <= width + rows[-1].blanks:
        raise InputError(f"the column {header[-1][:40]!r} has no numbers. Fill it, or delete it.")
    if not header and len(rows) > 1 and _counts(rows[0].cells):
        height = width if expected.square else expected.rows
        if len(rows[0].cells) == width - 1 or len(rows) - 1 == height:
            header = rows[0].cells
            rows = rows[1:]
    first_column = [row.cells[0] for row in rows]
    if labelled:
        has_index = not any(map(_is_numeric, first_column))
    elif expected.square:
        has_index = width == len(rows) + 1 and _counts(first_column)
    else:
        named = bool(header) and (
            len(header) == width - 1 > 1
            or (len(header) == width and header[0].lower() in _INDEX_NAMES)
        )
        has_index = width > 1 and named and _counts(first_column)
    if has_index:
        return [_Row(row.line, row.cells[1:]) for row in rows]
    if width > 1 and not expected.square:
        _warn_if_labels("column", first_column, [c for row in rows for c in row.cells[1:]])
        if not header and expected.rows is None and len(rows) > 1:
            _warn_if_labels("row", rows[0].cells, [c for row in rows[1:] for c in row.cells])
    return rows


def _warn_if_labels(side: str, first: list[str], others: list[str]) -> None:
    """Counting to two is no sign, unless the other numbers are written differently."""
    unlike = all(re.search("[.,]", cell) for cell in others)
    if _counts(first) and len(first) > 2 - unlike:
        kind = "rows, and may be an index" if side == "column" else "columns, and may be a header"
        warn(
            f"The first {side} ({', '.join(first[:3])}, ...) counts the {kind}. It is read as "
            f"data. If it is not, delete it; if it is, write its first number as {first[0]}.0."
        )


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """Return the decimal mark, from the cells that can be read in one way only."""
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    clear = {
        re.findall("[.,]", cell)[-1]
        for cell in marked
        if not re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+", cell)
    }
    if len(clear) > 1:
        raise InputError("it mixes decimal points and decimal commas. Use one of them.")
    commas = [cell for cell in marked if "," in cell]
    if not clear and commas and (delimiter != ";" or len(commas) < len(marked)):
        raise InputError(
            f"the comma in {commas[0]!r} may be decimal, or group thousands. Write the number "
            "with a point."
        )
    return clear.pop() if clear else "," if commas else "."


def parse_number(cell: str, mark: str = ".") -> float | None:
    """Return the number in a cell with this decimal mark, or None."""
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[{other} ']", "", cell)
    if other in cell or not _NUMBER.fullmatch(cell):
        return None
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def _literal(body: str) -> list[_Row]:
    if re.search(r"\.\.\.,|\.\.\..*\d.*\]|\]\s*\.\.\.\s*\[", body):
        raise InputError("it was shortened with '...' when it was printed. Use numpy.savetxt.")
    body = re.sub(r"np\.(?:float|int)\d+\(([^()]*)\)", r"\1", body)
    body = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", body))
    lines = (
        re.split(r"\][\s,;]*\[", body.strip(" \n\t,").strip("[]"))
        if "[" in body
        else re.split(r"[;\n]", body)
    )
    rows = [
        re.split(r"\s*,\s*|\s+", line.strip().removesuffix(",").strip())
        for line in lines
        if line.strip()
    ]
    return [_Row(k, cells) for k, cells in enumerate(rows, 1)]


def parse_matrix(text: str, expected: Expected, delimiter: str | None = None) -> np.ndarray:
    """Return the matrix in a text. Nothing in it is ever evaluated."""
    text = tidy(text)
    bare = re.sub(r"(?m)^[ \t]*[%#].*", "", text)
    pasted = _REPR.fullmatch(bare)
    if pasted:
        bare = re.sub(r"#.*", "", pasted[1])
    literal = _LITERAL.fullmatch(bare)
    if literal:
        rows = _literal(literal[1])
        mark = "."
        place = "row"
    else:
        rows, delimiter = _split(text, expected, delimiter)
        rows = _without_labels(rows, expected) if rows else []
        place = "line"
        mark = decimal_mark([cell for row in rows for cell in row.cells], delimiter)
    if not rows:
        raise InputError("it holds no numbers.")
    check_size("the matrix", (len(rows), max(len(row.cells) for row in rows)))
    values = []
    for line, cells, _ in rows:
        numbers = [parse_number(cell, mark) for cell in cells]
        if None in numbers:
            column = numbers.index(None)
            found = repr(cells[column][:40]) if cells[column] else "an empty cell"
            raise InputError(
                f"{place} {line}, column {column + 1} holds {found}. Write a finite number there."
            )
        if len(numbers) != len(rows[0].cells):
            raise InputError(
                f"{place} {line} has {len(numbers)} numbers, and {place} {rows[0].line} has "
                f"{len(rows[0].cells)}. Make it a rectangle."
            )
        values.append(numbers)
    return np.array(values)
