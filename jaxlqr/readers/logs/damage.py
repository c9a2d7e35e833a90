"""What a crash or a restart leaves among the rows of a text: cut lines, and the header again."""

import collections
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxlqr.readers.logs.lines import LOST, Lines, cells
from jaxlqr.readers.logs.table import HEAD_ROWS, filled_width, is_data, is_number
from jaxlqr.readers.text import tidy

COMMENT = re.compile(r"^\s*(#|%|//)\s*")
_REMARK = re.compile(r"\s*(#\s|%|//)")  # among the rows, where #N/A is a cell
_BEGINS_AS_NUMBER = re.compile(r"[\s'\"]*([+\-−]?[.,]?\d|[+\-−.]?$)")


class Section(NamedTuple):
    """Lines whose columns have the same names."""

    lines: range
    names: list[str] | None
    width: int  # the most cells in a row
    changes: dict[int, str]  # the lines to be read as another text
    skipped: list[int]  # those that are no rows at all
    damaged: list[int]
    starts: list[int]  # those at which the logger started again


def _stems(names: Iterable[str]) -> set[str]:
    """Return names without their units."""
    return {re.split(r"[(\[]", name)[0].strip().lower() for name in names} - {""}


def _names_in(line: str, names: list[str], separator: str) -> tuple[list[str], bool] | None:
    """Return the names in a line that is a header, and whether a cut row stands before them."""
    known = {name.lower(): name for name in names if name}
    line = COMMENT.sub("", tidy(line).replace(LOST, ""))
    found = [" ".join(cell.replace('"', "").split()) for cell in cells(line, separator)]
    found = found[: filled_width(found)]
    cut = max(
        (
            k
            for k, c in enumerate(found)
            if c and c.lower() not in known and _BEGINS_AS_NUMBER.match(c)
        ),
        default=-1,
    )
    glued = [name for name in known if cut >= 0 and found[cut].lower().endswith(name)]
    found = [max(glued, key=len), *found[cut + 1 :]] if glued else found[cut + 1 :]
    shared = len(_stems(known) & _stems(found))
    if shared < 2 and not (shared and len(set(filter(None, found))) == len(known)):
        return None
    return [known.get(cell.lower(), cell) for cell in found], cut >= 0


def _is_header(text: Lines, line: int, found: list[str], known: list[str]) -> bool:
    """Tell new names for the columns from a message or a remark that only mentions some."""
    below = (cells(text[k], text.separator) for k in range(line + 1, len(text))[:HEAD_ROWS])
    row = next(filter(is_data, below), [])
    fits = filled_width(row) <= len(found) <= len(row)
    has_all = _stems(known) <= _stems(found)
    return (fits and has_all) if COMMENT.match(text[line]) else (fits or has_all)


def _pattern(row: list[str]) -> list[bool | None]:
    """Say of each cell whether it is a number, or None if it is empty."""
    return [is_number(cell) if cell.strip() else None for cell in row]


class _Shape(NamedTuple):
    """What the rows of a section are like."""

    usual: list[bool | None]  # the pattern of one
    named: int  # how many cells the header allows
    separator: str

    def is_row(self, line: str) -> bool:
        row = cells(line.replace(LOST, ""), self.separator)
        return is_data(row) and _pattern(row[:1]) == self.usual[:1]

    def is_plain(self, line: str) -> bool:
        """Say whether every line of this one's kind can be read as it stands."""
        is_odd = LOST in line or _REMARK.match(line) or line.count('"') % 2
        return not is_odd and len(self.usual) <= len(cells(line, self.separator)) <= self.named

    def is_whole(self, line: str, *, is_last: bool) -> bool:
        """Say whether each cell of a line is sure to be in its own column."""
        row = cells(line, self.separator)
        is_open = line.count('"') % 2 and cells(line + "\n", self.separator)[-1].endswith("\n")
        if LOST in line or is_open:
            return False
        found = _pattern(row)
        if len(row) > self.named:  # two lines ran together, unless the rest is a remark
            is_shifted = any(a and b is False for a, b in zip(found, self.usual, strict=False))
            return not (is_shifted or any(found[len(self.usual) :]))
        if found == self.usual[: len(row)] and set(self.usual[len(row) :]) == {False}:
            return True  # it lacks only a note
        lacks_last_mark = (found[-1:] == [None]) != (self.usual[-1:] == [None])
        # Nothing tells which cell a short line lacks, but the last may well have no input.
        return is_last or len(row) >= len(self.usual) - lacks_last_mark


def _shape(text: Lines, lines: range, names: list[str] | None) -> _Shape:
    counts = np.bincount(text.kinds[lines.start : lines.stop])
    rows = {k: cells(text.examples[k], text.separator) for k in np.flatnonzero(counts)}
    widths = collections.Counter[int]()
    for kind, row in rows.items():
        widths[len(row)] += counts[kind] * bool(row)
    width = max(widths, key=widths.__getitem__, default=0)
    alike = [kind for kind, row in rows.items() if len(row) == width]
    usual = _pattern(rows[max(alike, key=counts.__getitem__)]) if alike else []
    # LabVIEW names a column for remarks, into which two joined lines must not spill.
    named = len([name for name in names or () if name != "Comment"])
    return _Shape(usual, max(named, width), text.separator)


def _section(
    text: Lines, lines: range, names: list[str] | None, headers: dict[int, bool]
) -> Section:
    """Sort out some lines. `headers` says of each header among them whether it ends a cut row."""
    shape = _shape(text, lines, names)
    skipped = set(headers)
    for header in headers:  # with its titles above and its units below
        for step, is_row in (-1, shape.is_row), (1, lambda t: is_data(cells(t, text.separator))):
            k = header + step
            while k in lines and k not in skipped and not is_row(text[k]):
                skipped.add(k)
                k += step
    damaged = [k for k, is_cut in headers.items() if is_cut and k in lines]
    starts = list(headers)
    changes = dict.fromkeys(skipped, "")
    width = max(shape.named, len(names or ()))
    for k in text.of_kinds([not shape.is_plain(line) for line in text.examples], lines):
        line = text[k]
        if k in skipped or not line:
            continue
        if line.startswith(LOST):
            line = changes[k] = line[1:]
            starts.append(k)
        if _REMARK.match(line):
            skipped.add(k)
            changes[k] = ""
        elif shape.is_whole(line, is_last=k == text.last_filled):
            width = max(width, len(cells(line, text.separator)))
        else:
            changes[k] = ""
            damaged += [k] * bool(LOST in line or re.match(r"\W*\d", line) or shape.is_row(line))
    return Section(lines, names, width, changes, sorted(skipped), damaged, starts)


def sections(text: Lines, first_row: int, names: list[str] | None) -> Iterator[Section]:
    """Yield the stretches of a file between the headers that change its columns."""
    known = names or []
    may_be = [bool(known and _names_in(line, known, text.separator)) for line in text.examples]
    headers: dict[int, bool] = {}
    for k in text.of_kinds(may_be, range(first_row, len(text))):
        if not (found := _names_in(text[k], known, text.separator)):
            continue
        again, is_cut = found
        if again[0]:  # a table with an index may have no name for it
            again = [""] * known.index(next(filter(None, known))) + again
        if list(filter(None, again)) == list(filter(None, names or ())):
            headers[k] = is_cut
        elif _is_header(text, k, again, known):
            yield _section(text, range(first_row, k + 1), names, headers | {k: is_cut})
            first_row, names, headers = k + 1, again, {k: False}
    yield _section(text, range(first_row, len(text)), names, headers)
