"""A column of a log as times: numbers, dates, times of day or durations."""

import re
import statistics
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxlqr._base.errors import InputError
from jaxlqr.readers.logs.cells import as_numbers
from jaxlqr.readers.logs.clock import timing

_MOSTLY = 0.5  # of the cells that hold something, which must be times
_DAY = 86_400.0  # seconds
_CLOCK = re.compile(r"\d+:\d\d(:\d\d)?([.,]\d+)?")
_OFFSET = r"\d\s?[+-]\d\d:?\d\d\s*$"
_DAY_AND_MONTH = re.compile(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}")
_YEAR_FIRST = re.compile(r"\d{4}")
_SHORT_DATE = re.compile(r"\d\d([./-])\d\d?\1\d\d?(?!\d)")
_DURATION = re.compile(r"-?\d+ days?\b|-?P(?=[\dT])")
_PACKED = re.compile(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d([_T -]?\d{4}(\d\d)?)?")
_SAMPLED = 9  # cells, which tell a column's form


def _elapsed(moments: pd.Series) -> np.ndarray:
    """Return seconds. Dates count from 1970, so that those of two files agree."""
    if isinstance(moments.dtype, pd.DatetimeTZDtype):
        moments = moments.dt.tz_convert(None)  # to UTC
    values = moments.to_numpy()
    elapsed = values if values.dtype.kind == "m" else values - np.datetime64(0, "s")
    return elapsed / np.timedelta64(1, "s")


def _passes_midnight(seconds: np.ndarray) -> bool:
    """Say whether a clock goes from the end of a day to its start in one of its usual steps."""
    intervals = np.diff(seconds)
    over = intervals[intervals < -0.9 * _DAY] + _DAY
    return bool(seconds.max(initial=0) < _DAY and np.isin(over, intervals).any())


def _of_packed(column: pd.Series, first: str) -> np.ndarray | None:
    """Read dates such as 20240301090000, or return None if the column is only numbers."""
    digits = column.map(str, na_action="ignore").str.replace(r"\.0$|\D", "", regex=True)
    width = len(re.sub(r"\D", "", first))
    digits = digits.where(digits.str.len() == width)
    moments = pd.to_datetime(digits, format="%Y%m%d%H%M%S"[: width - 2], errors="coerce")
    return _elapsed(moments) if moments.count() >= 0.95 * column.count() else None


def _usual_cell(filled: pd.Series) -> str:
    """Return a cell of the column's usual form, and so not a message that stands among the rows."""
    places = np.linspace(0, len(filled) - 1, min(_SAMPLED, len(filled))).astype(int)
    cells = [str(cell).strip() for cell in filled.iloc[places]] or [""]
    forms = [re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", cell)) for cell in cells]
    return statistics.median_high(
        c for c, f in zip(cells, forms, strict=True) if f == statistics.mode(forms)
    )


def _of_day(text: pd.Series) -> np.ndarray:
    """Read h:mm:ss, or m:ss. A clock that goes back by most of a day has passed midnight."""
    colons = text.str.count(":")
    if colons[colons > 0].is_monotonic_increasing and min((colons == k).sum() for k in (1, 2)) > 1:
        text = text.mask(colons == 1, "0:" + text)  # a stopwatch shows its hours once it has any
    else:
        text = text.where(colons == colons.mode()[0])  # the others were cut, or ran together
    parts = (
        text.str.replace(",", ".").str.split(":", expand=True).apply(pd.to_numeric, errors="coerce")
    )
    seconds = parts.to_numpy(float) @ 60.0 ** np.arange(parts.shape[1])[::-1]
    known = np.flatnonzero(np.isfinite(seconds))
    if parts.shape[1] == 2 and _passes_midnight(60 * seconds[known]):
        seconds *= 60  # it is h:mm
    seconds[known[1:]] += _DAY * np.cumsum(np.diff(seconds[known]) < -0.9 * _DAY)
    return seconds


def _of_dates(text: pd.Series, first: str, *, dayfirst: bool) -> np.ndarray:
    dayfirst = dayfirst and not _YEAR_FIRST.match(first)  # no one writes the year, and then the day
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on each guess
        is_iso = re.match(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(?!.*[aApP,])|$)", first)
        form = "ISO8601" if is_iso else guess_datetime_format(first, dayfirst=dayfirst) or "mixed"
        options = {"errors": "coerce", "utc": True, "dayfirst": dayfirst, "cache": False}
        # pandas 2 gives an ISO time with no offset that of the one before it, so they go apart.
        has_offset = text.str.contains(_OFFSET, na=False) if is_iso else None
        if has_offset is not None and has_offset.any():
            with_offset = pd.to_datetime(text.where(has_offset), format=form, **options)
            without = pd.to_datetime(text.mask(has_offset), format=form, **options)
            moments = with_offset.where(has_offset, without)
        else:
            moments = pd.to_datetime(text, format=form, **options)
        # One column may hold whole seconds with no fraction, and the rest with one.
        odd = moments.isna() & text.notna() if moments.hasnans else None
        if odd is not None and odd.any():
            others = pd.to_datetime(text[odd], format="mixed", **options)
            return np.where(odd, _elapsed(others.reindex(text.index)), _elapsed(moments))
    return _elapsed(moments)


def _steps(name: str, times: np.ndarray) -> tuple[list[int], float]:
    """Return the rows at which a reading of the dates has a step begin, and its length."""
    try:
        found = timing(name, times)
    except InputError:
        return [], 0
    return found.order[:-1][found.is_step].tolist(), round(found.dt or 0, 6)


def _of_short_dates(name: str, text: pd.Series, first: str, dayfirst: bool | None) -> np.ndarray:
    """Read dates such as 24-01-31, which have the year first if that makes the better clock."""
    ours = _of_dates("20" + text, "20" + first, dayfirst=False)
    rows, dt = _steps(name, ours)
    orders = (True, False) if dayfirst is None else (dayfirst,)
    others = [_steps(name, _of_dates(text, first, dayfirst=order)) for order in orders]
    # Read the wrong way round, a month of days is as even a clock, whose steps are years.
    if all(len(rows) > len(k) or (rows == k and dt < step and not dayfirst) for k, step in others):
        return ours
    return _either_order(name, text, first, dayfirst)


def _either_order(name: str, text: pd.Series, first: str, dayfirst: bool | None) -> np.ndarray:
    """Read dates such as 01/03/2024, whose order need be known only if it changes the steps."""
    if dayfirst is not None:
        return _of_dates(text, first, dayfirst=dayfirst)
    fields = text.str.extract(r"^(\d+)[./-](\d+)[./-]").apply(pd.to_numeric).max()
    if fields.max() > 12:
        return _of_dates(text, first, dayfirst=bool(fields[0] > 12))
    readings = [_of_dates(text, first, dayfirst=order) for order in (True, False)]
    steps = [_steps(name, reading) for reading in readings]
    if steps[0] != steps[1]:
        raise InputError(
            f"The dates in {name}, such as {first!r}, may have the day or the month first, and the "
            "two give different steps. Say which, with dayfirst=True or False (--dayfirst, "
            "--monthfirst)."
        )
    return readings[0]


def as_times(name: str, column: pd.Series, dayfirst: bool | None) -> np.ndarray:
    """Return a column's times as numbers, with NaN where a cell holds none."""
    if column.dtype.kind in "mM":
        return _elapsed(column)
    filled = column.dropna()
    first = _usual_cell(filled)
    packed = _PACKED.fullmatch(first.removesuffix(".0"))
    if packed and (times := _of_packed(column, packed[0])) is not None:
        return times
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan)
    text = column if pd.api.types.is_string_dtype(column) else column.map(str, na_action="ignore")
    is_clock = _CLOCK.fullmatch(first)
    if _DURATION.match(first) or (is_clock and text.str.contains(" day", regex=False).any()):
        times = _elapsed(pd.to_timedelta(text.str.strip(), errors="coerce"))
    elif is_clock:
        times = _of_day(text.str.strip())
    elif _SHORT_DATE.match(first):
        times = _of_short_dates(name, text.str.strip(), first, dayfirst)
    elif _DAY_AND_MONTH.match(first):
        times = _either_order(name, text.str.strip(), first, dayfirst)
    elif re.fullmatch(r"[+\-−]?[\d.,' ]+([eE][+-]?\d+)?", first):
        times = as_numbers(name, column)
    else:
        times = _of_dates(text, first, dayfirst=bool(dayfirst))
    if np.isfinite(times).sum() <= _MOSTLY * len(filled):
        raise InputError(
            f"The column {name} holds no times: one of its cells is {first[:40]!r}. Name another "
            "with time=, or give time=False to take the rows as consecutive steps."
        )
    return times
