"""A user's own attributes of a result, in a form that netCDF can hold.

netCDF holds text, numbers and rows of numbers. Every other value goes into one further attribute,
as JSON in which each value bears its type.
"""

import datetime
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr._base.errors import InputError

_EXTRA = "jaxlqr_attributes"
_DATES: dict[str, Any] = {
    "datetime": datetime.datetime,  # before date, of which it is a subclass
    "date": datetime.date,
    "time": datetime.time,
}
_COLLECTIONS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}


def _is_native(name: Any, value: Any) -> bool:
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        return False
    if isinstance(value, str):
        return value.isprintable() and value != ""
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.size > 1 and value.dtype.kind in "fiu"
    if type(value) is int:
        return -(2**63) <= value < 2**64
    return isinstance(value, float | np.integer | np.floating)


def _tagged(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufUMm":
        array = np.asarray(value)
        entries = array.view(np.int64) if array.dtype.kind in "Mm" else array
        return ["array", [array.dtype.str, array.shape, entries.tolist()]]
    if isinstance(value, bool | int | float | str | None):
        return ["plain", value]
    if isinstance(value, Mapping):
        return ["dict", [[_tagged(key), _tagged(item)] for key, item in value.items()]]
    if isinstance(value, Path):
        return ["path", str(value)]
    if isinstance(value, datetime.timedelta):
        return ["timedelta", [value.days, value.seconds, value.microseconds]]
    for tag, kind in _DATES.items():
        if isinstance(value, kind):
            return [tag, value.isoformat()]
    for tag, kind in _COLLECTIONS.items():
        if isinstance(value, kind):
            return [tag, [_tagged(item) for item in value]]
    raise InputError(
        f"An attribute of the result holds a {type(value).__name__}, which cannot be saved. Use "
        "text, numbers, dates, or lists and dicts of those."
    )


def _untagged(tag: str, content: Any) -> Any:
    if tag == "array":
        dtype, shape, entries = content
        return np.array(entries, dtype).reshape(shape)[()]
    if tag == "dict":
        return {_untagged(*key): _untagged(*item) for key, item in content}
    if tag == "path":
        return Path(content)
    if tag == "timedelta":
        return datetime.timedelta(*content)
    if tag in _DATES:
        return _DATES[tag].fromisoformat(content)
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](_untagged(*item) for item in content)
    return content


def encoded(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return attributes that netCDF can hold."""
    native = {name: value for name, value in attributes.items() if _is_native(name, value)}
    others = {name: value for name, value in attributes.items() if name not in native}
    return native | {_EXTRA: json.dumps(_tagged(others))} if others else native


def decoded(stored: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes that `encoded` was given."""
    found = {k: v.item() if isinstance(v, np.generic) else v for k, v in stored.items()}
    others = _untagged(*json.loads(found.pop(_EXTRA))) if _EXTRA in found else {}
    return found | others
