"""What every format's reader gives: named variables, each read only if it is asked for."""

import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxlqr._base.checks import check_size, in_log
from jaxlqr._base.errors import InputError
from jaxlqr.readers.delimited import Expected

_MOST_UNPACKED = 2**25  # bytes
_MOST_UNPACKED_OF_A_LOG = 2**29


def most_unpacked() -> int:
    """Return the bytes to which packed data may unpack."""
    return _MOST_UNPACKED_OF_A_LOG if in_log.get() else _MOST_UNPACKED


class Variable(NamedTuple):
    """`read(expected)` returns numbers, or for a struct its own Variables."""

    read: Callable[[Expected], Any]
    is_struct: bool = False


Variables = dict[str, Variable]
UNNAMED = ""  # the key of the one matrix of a format that has no names


def not_numbers(name: str, kind: str) -> InputError:
    """Return the error for a variable that is no matrix."""
    return InputError(
        f"{name} is of type {kind}, not a numeric matrix. Save each matrix as its own variable."
    )


def too_large(what: str) -> InputError:
    """Return the error for packed data beyond the limit."""
    return InputError(
        f"{what} would unpack to more than {most_unpacked() // 2**20} MiB, the limit. Save the "
        "matrices alone."
    )


def refusal(error: InputError, *, is_struct: bool = False) -> Variable:
    """Return a variable that is refused, but only if it is wanted."""

    def read(_: Expected) -> None:
        raise error

    return Variable(read, is_struct)


def inflate(what: str, data: bytes) -> bytes:
    """Unpack zlib or gzip data, and stop at the limit."""
    unpacked = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(data, most_unpacked() + 1)
    if len(unpacked) > most_unpacked():
        raise too_large(what)
    return unpacked


def check_workbook(path: Path) -> None:
    """Refuse a workbook that would unpack beyond the limit."""
    with zipfile.ZipFile(path) as archive:  # zipfile unpacks no more than an entry declares
        if sum(entry.file_size for entry in archive.infolist()) > most_unpacked():
            raise too_large("the workbook")


def dense(name: str, value: Any) -> Any:
    """Return a sparse matrix as an array, once its shape is known to be within the limit."""
    if not scipy.sparse.issparse(value):
        return value
    check_size(name, value.shape)
    value = scipy.sparse.csc_array(value)
    value.check_format()  # an index out of range would otherwise be written to
    return value.toarray()


def held(name: str, value: Any) -> Variable:
    """Return a variable for a value that is in memory. A table or a record is a struct."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        if value.size != 1:
            return refusal(not_numbers(name, "struct array"))
        value = {field: value[field].item() for field in value.dtype.names}
    if isinstance(value, Mapping):
        return Variable(lambda _: {k: held(f"{name}.{k}", v) for k, v in value.items()}, True)
    return Variable(lambda _: dense(name, value))
