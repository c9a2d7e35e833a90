"""MATLAB's `iddata`, whose outputs are taken as the states. Each experiment is a run."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlqr._base.errors import InputError
from jaxlqr.readers.delimited import Expected
from jaxlqr.readers.logs.columns import RUN, Asked, listed
from jaxlqr.readers.logs.table import Table
from jaxlqr.readers.variables import Variables

_FIELDS = {"states": "OutputData", "inputs": "InputData"}


def _cells(fields: Variables, name: str) -> list[np.ndarray]:
    """Return the arrays in a field, which may be a cell array or one array. Some are optional."""
    try:
        value = np.asarray(fields[name].read(Expected()))
    except (KeyError, InputError):
        if name in _FIELDS.values():
            raise
        return []
    return [np.asarray(cell) for cell in value.flat] if value.dtype == object else [value]


def _records(variables: Variables) -> Iterator[tuple[str, Variables]]:
    yield "", variables
    for name, variable in variables.items():
        try:
            yield name, variable.read(Expected()) if variable.is_struct else {}
        except InputError:
            continue  # it is reported if nothing else can be read


def _labels(fields: Variables, field: str, count: int, prefix: str) -> list[str]:
    cells = _cells(fields, field.replace("Data", "Name"))
    names = [str(name).strip() for cell in cells for name in cell.flat]
    if len(names) == count and all(names) and not prefix:
        return names
    return [f"{prefix}{field}[{k}]" for k in range(count)] if count > 1 else [prefix + field]


def _table(fields: Variables, prefix: str = "") -> Table:
    outputs, inputs = (_cells(fields, field) for field in _FIELDS.values())
    steps = _cells(fields, "Ts")
    instants = _cells(fields, "SamplingInstants")
    if len(outputs) != len(inputs) or not all(part.size for part in (*outputs, *inputs)):
        raise InputError("its iddata needs both OutputData and InputData for each experiment.")
    frames = []
    for run, pair in enumerate(zip(outputs, inputs, strict=True)):
        y, u = (part.reshape(len(part), -1) if len(part) > 1 else part.T for part in pair)
        states = _labels(fields, "OutputData", y.shape[1], prefix)
        moves = _labels(fields, "InputData", u.shape[1], prefix)
        frame = pd.concat([pd.DataFrame(y, columns=states), pd.DataFrame(u, columns=moves)], axis=1)
        step = steps[min(run, len(steps) - 1)] if steps else np.zeros(0)
        if run < len(instants) and instants[run].size == len(frame):
            frame["time"] = instants[run].ravel()
        elif step.size == 1 and step.item() > 0:
            frame["time"] = step.item() * np.arange(len(frame))
        frames.append(frame.assign(**{RUN: run}))
    return Table(pd.concat(frames), roles={"states": states, "inputs": moves})


def table(variables: Variables, wanted: Sequence[str]) -> Table | None:
    """Return the iddata among a file's variables, unless the names ask for something else."""
    found = {
        name: fields
        for name, fields in _records(variables)
        if fields.keys() >= set(_FIELDS.values())
    }
    asked = {name.partition("[")[0].partition(".")[0] for name in wanted}
    others = {*variables, *(field for fields in found.values() for field in fields)}
    if len(variables) > 1 and len(picked := asked & found.keys()) == 1:
        (name,) = picked  # as in states="data.OutputData"
        frame = _table(found[name], name + ".").frame
        is_enough = all(any(k.startswith(one) for k in frame.columns) for one in wanted)
        return Table(frame) if is_enough else None
    if not found or (asked or {"x", "u"}) & (others - set(_FIELDS.values())):
        return None
    if len(found) > 1:
        first = next(iter(found))
        raise InputError(
            f"it holds the iddata {', '.join(found)}. Pick one, as in "
            f'states="{first}.OutputData", inputs="{first}.InputData".'
        )
    return _table(found.popitem()[1])


def named(table: Table, asked: Asked) -> tuple[Table, Asked]:
    """Give an iddata's channels their roles. Those with no names take the ones that are asked."""
    frame = table.frame
    chosen: dict[str, Any] = {}
    for role, labels in (table.roles or {}).items():
        given = listed(getattr(asked, role))
        is_new = all(isinstance(k, str) and k not in (*_FIELDS.values(), *frame) for k in given)
        if not given or given == [_FIELDS[role]]:
            chosen[role] = labels
        elif is_new and len(given) == len(labels) and labels[0].startswith(_FIELDS[role]):
            frame = frame.rename(columns=dict(zip(labels, given, strict=True)))
    return table._replace(frame=frame), asked._replace(**chosen)
