"""Reading a user's file as text, or as a JSON or TOML document, within stated limits."""

import codecs
import collections
import contextlib
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxlqr._base.errors import InputError, naming, unknown

MAX_TEXT_BYTES = 16 * 2**20
MAX_BINARY_BYTES = 256 * 2**20
MAX_NESTING = 16  # levels, far short of Python's limit on recursion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPACES = dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f\u3000"), " ") | dict.fromkeys(
    map(ord, "\ufeff\u200b\x1a")
)
_MINUS = re.compile(r"[\u2212\u2013\u2012\u2010\u2011\uff0d](?=[\d.,]|inf)")
_STRING = re.compile(r'"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*')


def check_file(path: Path, limit: int) -> None:
    """Refuse a path that is no ordinary file within the limit."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    size = path.stat().st_size
    if size > limit:
        raise InputError(
            f"{path} has {size / 2**20:,.0f} MiB, and the limit is {limit // 2**20} MiB. Save "
            "the matrices alone."
        )


def tidy(text: str) -> str:
    """Make line ends, spaces and minus signs plain."""
    return _MINUS.sub("-", re.sub(r"\r+\n|\r", "\n", text.translate(_SPACES)))


def encoding_of(data: bytes) -> str:
    """Return the encoding of a text or of its start, by the byte-order mark or by the content."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:4096]
    lead = head[::2].count(0) - head[1::2].count(0)  # in UTF-16, one byte of every digit is zero
    if abs(lead) > len(head) / 8:
        return "utf-16-be" if lead > 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return "cp1252"  # any Western code page gives the same numbers, so only names rest on it
    return "utf-8-sig"


def decode(data: bytes) -> str:
    """Return a file's bytes as tidy text."""
    for encoding in encoding_of(data), "cp1252":
        with contextlib.suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            if "\0" not in text:
                return tidy(text)
    raise InputError("it is not a text file, or its encoding is unknown. Save it as UTF-8.")


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    children = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(child, levels - 1) for child in children)


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in collections.Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {key!r} is given twice")
    return dict(pairs)


def read_document(path: Path) -> dict[str, Any]:
    """Parse a .json or .toml file that holds a table of keys."""
    check_file(path, MAX_TEXT_BYTES)
    with naming(str(path)):
        text = decode(path.read_bytes())
    is_json = path.suffix.lower() == ".json"
    too_deep = InputError(f"{path} is nested more than {MAX_NESTING} levels deep. Flatten it.")
    if re.search(rf"(?:\.[\w\"' -]+){{{4 * MAX_NESTING}}}", _STRING.sub('""', text)):
        raise too_deep  # the TOML parser takes quadratic time over a dotted key
    try:
        document = (
            json.loads(text, object_pairs_hook=_no_repeats) if is_json else tomllib.loads(text)
        )
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        advice = (
            " Replace its curly quotes with straight ones." if re.search("[“”‘’]", text) else ""
        )
        raise InputError(
            f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}.{advice}"
        ) from None
    if _is_deeper(document, MAX_NESTING):
        raise too_deep
    if not isinstance(document, dict):
        raise InputError(f'{path} must hold named entries, such as {{"A": [[1]], "B": [[1]]}}.')
    return document


def spelled(key: str, choices: Iterable[str]) -> str | None:
    """Return the choice that a key means, whatever its case, spaces and hyphens."""
    choices = list(choices)
    if key in choices:
        return key
    plain = re.sub(r"[\s_-]", "", key).lower()
    return next((choice for choice in choices if choice.replace("_", "").lower() == plain), None)


def with_keys(table: Any, choices: Iterable[str], where: str) -> dict[str, Any]:
    """Return a table with its keys spelled as the choices are. Refuse any other key."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys, but it is {table!r:.60}.")
    choices = list(choices)
    found = {}
    for key, value in table.items():
        name = spelled(key, choices)
        if name is None:
            raise unknown(f"key in {where}:", key, choices)
        if name in found:
            raise InputError(f"{where} gives {name} twice, in different spellings. Keep one.")
        found[name] = value
    return found
