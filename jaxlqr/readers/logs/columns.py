"""Which of a table's columns are the states, the inputs and the clock."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlqr._base.errors import InputError, unknown, warn
from jaxlqr.readers.logs.clock import timing

_UNIT = r"(\s*[(\[/].*|_(s|ms|us|sec|secs|seconds|min|h|utc))?"
_TIME = re.compile(
    rf"(t|tout|times?|time[_ ]?stamps?|date[_ ]?time|elapsed([_ ]time)?|sec(ond)?s?){_UNIT}", re.I
)
_DATE = re.compile(r"date|day", re.I)
_COUNTER = re.compile(r"k|n|i|idx|index|row|step|sample|no\.?|#|unnamed: 0", re.I)
RUN = "(run)"  # the column that an index of several levels gets
_RUN = re.compile(
    r"\(run\)|(run|episode|trial|experiment|trajectory)([_ ]?(id|no\.?|number))?", re.I
)
_USUAL = {
    "states": re.compile(r"(?:x|xout|states?)[_ \[(]?(\d*)[\])]?(\s*[(\[].*)?", re.I),
    "outputs": re.compile(r"(?:y|yout|outputs?)[_ \[(]?(\d*)[\])]?(\s*[(\[].*)?", re.I),
    "inputs": re.compile(r"(?:u|inputs?)[_ \[(]?(\d*)[\])]?(\s*[(\[].*)?", re.I),
}
_EVEN = 0.9  # the share of a column's intervals that are alike, if it is a clock
_GAPPY = 0.6  # and the share, if that clock has many gaps
_LOOKED_AT = 10_000  # rows, to tell a clock
# Names that make a column the clock only if it also runs like one.
_HINT = re.compile(
    r"(?i:time|stamp|clock|tick|epoch|elapsed|millis|micros|nanos|zeit|tiempo|tijd|x_value)"
    r"|^(?i:ts|[mun]s|[mun]secs?|t_?[mun]?s|utc|temps|tempo|tid|datum)(\s*[(\[/].*)?$"
)
_STAMP = re.compile(r"\d:\d\d|\d+([./-])\d\d?\1\d")


class Asked(NamedTuple):
    """What the caller says of the columns. None leaves it to their names."""

    states: Any = None
    inputs: Any = None
    time: Any = None  # False says that there is no clock
    sizes: tuple[int, int] | None = None  # n and m, where a controller tells them
    outputs: bool = False  # what stands for the states are outputs

    @property
    def names(self) -> list[str]:
        """Every column that is asked for by name."""
        parts = (*listed(self.states), *listed(self.inputs), *listed(self.time))
        return [part for part in parts if isinstance(part, str)]


def listed(value: Any) -> list[Any]:
    """Return one name or place, or several, as a list."""
    if value is None or value is False:
        return []
    if isinstance(value, str | int | np.integer) and value is not True:
        return [value]
    if isinstance(value, set | frozenset) or not isinstance(value, Iterable):
        raise InputError(
            f"Columns are given as a name, a place or a list of them in order, not {value!r:.60}."
        )
    return list(value)


def _plain(name: Hashable) -> str:
    return " ".join(str(name).split()).lower()


def twins(frame: pd.DataFrame, label: Hashable, *, copies: bool = True) -> list[Hashable]:
    """Return the later columns of the same name. pandas calls its `copies` name.1, and so on."""
    pattern = re.escape(str(label)) + (r"( #|\.)\d+" if copies else r" #\d+")
    return [k for k in frame.columns if re.fullmatch(pattern, str(k))]


def _find(frame: pd.DataFrame, wanted: Any, *, is_clock: bool = False) -> list[Hashable]:
    """Return the columns of a name or a place. The name of a matrix gives all of its columns."""
    labels = list(frame.columns)
    if isinstance(wanted, int | np.integer) and wanted not in labels:
        if not 0 <= wanted < len(labels):
            raise InputError(f"There is no column {wanted}: the log has {len(labels)}, from 0.")
        return [labels[wanted]]
    found = [label for label in labels if label == wanted]
    found = found or [label for label in labels if _plain(label) == _plain(wanted)]
    if not is_clock:  # each channel may have a clock of its own
        found += [k for label in found for k in twins(frame, label, copies=False)]
    if len(found) > 1:
        raise InputError(f"The log has {len(found)} columns called {wanted!r}. Rename one.")
    found = found or [
        k for k in labels if re.fullmatch(rf"{re.escape(str(wanted))}\[\d+\]", str(k))
    ]
    if found:
        return found
    raise unknown("column", wanted, map(str, labels))


def is_nameless(frame: pd.DataFrame) -> bool:
    """Say whether a table has no header."""
    return all(isinstance(label, int | np.integer) for label in frame.columns)


def _first_cell(column: pd.Series) -> str:
    return str(column.iloc[0]) if len(column) else ""


def _rises_evenly(column: pd.Series) -> bool:
    if column.dtype.kind not in "fiu":
        return column.dtype.kind in "mM" or bool(re.search(r"\d:\d\d", _first_cell(column)))
    intervals = np.diff(column.dropna().to_numpy(float))
    if len(intervals) < 2 or (usual := np.median(intervals)) == 0:
        return False
    return bool(np.mean(np.abs(intervals / usual - 1) < 0.4) >= _EVEN)


def _runs_on(column: pd.Series) -> bool:
    """Say whether a column could be a clock, even one with many gaps or some restarts."""
    column = column.iloc[:_LOOKED_AT].dropna()
    if len(column) < 3:
        return False
    if column.dtype.kind not in "fiu":
        numbers = pd.to_numeric(column, errors="coerce").dropna()
        if column.dtype.kind in "mM" or 2 * len(numbers) <= len(column):
            return bool(_STAMP.search(str(column.iloc[len(column) // 2])))
        column = numbers
    intervals = np.diff(column.to_numpy(float))
    usual = np.quantile(intervals, 0.5, method="lower")
    if usual == 0 or not np.isfinite(usual):
        return False
    ratios = intervals / usual
    return bool(np.mean(ratios > 0) >= _EVEN and np.mean(np.abs(ratios - 1) < 0.3) >= _GAPPY)


def _keeps_time(column: pd.Series) -> bool:
    """Say whether a column runs as a clock does, and not as a count of turns."""
    if not _runs_on(column):
        return False
    if column.dtype.kind not in "fiu":
        return True
    try:
        timing("", column.to_numpy(float, na_value=np.nan))
    except InputError:
        return False
    return True


def names_a_clock(label: Hashable) -> bool:
    """Say whether a name is a usual one for the time, or for a count of steps."""
    return bool(_TIME.fullmatch(str(label)) or _COUNTER.fullmatch(str(label)))


def is_guessed(frame: pd.DataFrame, clock: str) -> bool:
    """Say whether a clock is numbers whose name only hints at time, which a signal's may too."""
    is_named = names_a_clock(clock) or _DATE.fullmatch(clock)
    return not is_named and clock in frame and frame[clock].dtype.kind in "fiu"


def hints_at_time(label: Hashable) -> bool:
    """Say whether a name may be a clock's, in the words of some logger or language."""
    return bool(_HINT.search(str(label)) or _TIME.fullmatch(str(label)))


def _unclaimed(frame: pd.DataFrame, asked: Asked) -> list[Hashable]:
    """Return the columns that the caller has not named for any role."""
    taken = {_plain(name) for name in asked.names}
    return [label for label in frame.columns if _plain(label) not in taken]


def run_columns(frame: pd.DataFrame, asked: Asked) -> list[Hashable]:
    """Return the columns that number or name the runs, and have not been given another role."""
    return [label for label in _unclaimed(frame, asked) if _RUN.fullmatch(str(label).strip())]


def clock_columns(frame: pd.DataFrame, asked: Asked) -> list[Hashable]:
    """Return the column with the time, or one with the date and one with the time, or none."""
    if asked.time is not None:
        return [k for wanted in listed(asked.time) for k in _find(frame, wanted, is_clock=True)]
    free = _unclaimed(frame, asked)
    dates = [label for label in free if _DATE.fullmatch(str(label))]
    # A column called T may well be a temperature.
    times = [
        k
        for k in free
        if _TIME.fullmatch(str(k))
        and (str(k)[0] != "T" or str(k)[1:2].isalpha() or _rises_evenly(frame[k]))
    ]
    if dates and times and ":" in _first_cell(frame[times[0]]):
        return [dates[0], times[0]]
    dated = [label for label in free if frame[label].dtype.kind in "mM"]
    counters = [k for k in free if _COUNTER.fullmatch(str(k)) and _rises_evenly(frame[k])]
    found = times or dates or dated or counters
    return (found or [k for k in free if hints_at_time(k) and _keeps_time(frame[k])])[:1]


def possible_clocks(frame: pd.DataFrame, asked: Asked, used: Sequence[Hashable]) -> list[Hashable]:
    """Return the columns with no role that rise as a clock does."""
    not_free = *used, *run_columns(frame, asked)
    return [label for label in frame.columns if label not in not_free and _runs_on(frame[label])]


def by_place(
    frame: pd.DataFrame, clock: Sequence[Hashable], count: int | None, asked: Asked
) -> tuple[list[Hashable], list[Hashable]]:
    """Return `count` columns in their order, and the clock, where the names tell nothing."""
    not_data = *clock, *(k for one in clock for k in twins(frame, one)), *run_columns(frame, asked)
    rest = [label for label in frame.columns if label not in not_data]
    rest = [k for k in rest if not (_COUNTER.fullmatch(str(k)) and _rises_evenly(frame[k]))]
    may_be_clock = not clock and asked.time is None and len(rest) > 1 and len(frame) > 2
    if may_be_clock and _rises_evenly(frame[rest[0]]) and count is not None:
        if len(rest) == count + 1:
            warn("The first column rises evenly, so it is taken for the time.")
            return rest[1:], rest[:1]
        if len(rest) == count and len(frame) > 10:
            raise InputError(
                f"The log's first column rises evenly, as a clock does, and {count} columns are "
                "needed beside a clock. Add the one that is missing, or use read_log with "
                "time=False."
            )
    if count is not None and len(rest) != count:
        advice = " Is it transposed?" if len(frame) == count else ""
        raise InputError(
            f"The log has {len(rest)} columns{' beside its clock' * bool(clock)}, but must have "
            f"{count}, with a row for each step.{advice}"
        )
    return rest, list(clock)


def chosen(frame: pd.DataFrame, role: str, given: Any) -> list[Hashable]:
    """Return the columns that are given, or else those with usual names, such as x1 and x2."""
    if given is not None:
        return [label for wanted in listed(given) for label in _find(frame, wanted)]
    matches = {label: _USUAL[role].fullmatch(str(label).strip()) for label in frame.columns}
    numbers = {label: int(match[1] or 0) for label, match in matches.items() if match}
    for label in numbers:
        if twins(frame, label, copies=False):
            _find(frame, label)  # which refuses it
    return sorted(numbers, key=numbers.__getitem__)


def names_outputs(frame: pd.DataFrame, asked: Asked) -> bool:
    """Say whether a table has columns such as y1 and y2, and nothing that is taken for states."""
    is_open = asked.states is None and asked.sizes is None and not chosen(frame, "states", None)
    return is_open and bool(chosen(frame, "outputs", None))


def roles(
    frame: pd.DataFrame, asked: Asked
) -> tuple[list[Hashable], list[Hashable], list[Hashable]]:
    """Return the columns of the states, of the inputs and of the clock in one table."""
    clock = clock_columns(frame, asked)
    states = chosen(frame, "outputs", asked.states) if asked.outputs else []
    states = states or chosen(frame, "states", asked.states)
    inputs = chosen(frame, "inputs", asked.inputs)
    if not (states or inputs) and asked.sizes:
        n, m = asked.sizes
        both, clock = by_place(frame, clock, n + m, asked)
        states = both[:n]
        inputs = both[n:]
        if not is_nameless(frame):
            warn(
                f"The log's columns are taken in their order: {', '.join(map(str, states))} as the "
                f"states, and {', '.join(map(str, inputs))} as the inputs. Name them to be sure."
            )
    if not (states and inputs):
        way = "outputs= and inputs= (--outputs, --inputs)."
        if not asked.outputs:
            way = (
                "states= and inputs= (--states, --inputs). If not the whole state is measured, "
                "give outputs= (--outputs) in place of states=."
            )
        raise InputError(
            f"Say which columns are the {'outputs' if asked.outputs else 'states'} and which the "
            f"inputs, with {way} The columns are: {', '.join(map(str, frame.columns))}."
        )
    for label, count in pd.Series([*states, *inputs, *clock]).value_counts().items():
        if count > 1:
            raise InputError(f"The column {label} is named twice. Give each column one role.")
    return states, inputs, clock
