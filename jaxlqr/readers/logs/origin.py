"""Where each step of a log was read, so that a message can point to it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ROWS = 2**40  # a place is its source's number times this, plus its row


class Source(NamedTuple):
    """A file or an array, and how its owner counts the rows."""

    name: str = ""
    word: str = "row"
    is_from_zero: bool = True

    def describe(self, rows: str, *, several: bool = False) -> str:
        """Return a phrase such as "line 12 of rig.csv"."""
        counted = " (counting from 0)" * self.is_from_zero
        return f"{self.word}{'s' * several} {rows}{counted}" + f" of {self.name}" * bool(self.name)


class Origin(NamedTuple):
    """The places of each step's state, input and next state."""

    sources: tuple[Source, ...]
    x: np.ndarray
    u: np.ndarray
    next_x: np.ndarray

    def at(self, place: int) -> tuple[Source, int]:
        """Return a place's source and row."""
        number, row = divmod(int(place), _ROWS)
        return self.sources[number], row

    def describe(self, first: int, last: int | None = None) -> str:
        """Name one place, or the stretch between two."""
        source, row = self.at(first)
        other, end = self.at(first if last is None else last)
        if other != source:
            return f"{source.describe(str(row))} to {other.describe(str(end))}"
        if end == row:
            return source.describe(str(row))
        return source.describe(f"{min(row, end)} to {max(row, end)}", several=True)


def of_rows(*parts: tuple[Source, np.ndarray]) -> Origin:
    """Return an origin, given the source and the rows of x, of u and of the next x."""
    sources = tuple(dict.fromkeys(source for source, _ in parts))
    places = (
        rows if one == sources[0] else rows + _ROWS * sources.index(one) for one, rows in parts
    )
    return Origin(sources, *places)


def of_runs(origins: Sequence[Origin]) -> Origin:
    """Return the origin of several runs in a row. One with no name goes by its place."""
    sources: list[Source] = []
    places = []
    for number, origin in enumerate(origins):
        places.append(np.stack(origin[1:]) + _ROWS * len(sources))
        sources += [one._replace(name=one.name or f"run {number}") for one in origin.sources]
    return Origin(tuple(sources), *np.hstack(places))
