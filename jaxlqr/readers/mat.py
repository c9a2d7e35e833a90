"""MATLAB's files up to -v7. scipy reads the matrices, and mat-io the `ss` objects.

Neither bounds what it unpacks, and scipy cannot list a file that holds an object. So the variables
are told apart here, by their headers, and only those that are wanted are unpacked.
"""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxlqr._base.checks import check_size
from jaxlqr._base.errors import InputError
from jaxlqr.readers.variables import (
    Variable,
    Variables,
    held,
    inflate,
    most_unpacked,
    not_numbers,
    refusal,
    too_large,
)

NUMBERS = {"double", "single", "sparse", "logical"} | {
    f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)
}
_HEADER = 128  # bytes
_COMPRESSED = 15  # the format's code for a compressed element
_STRUCT = 2  # and those for three classes of variable
_OLD_OBJECT = 3
_OBJECT = 17
_NOT_NUMBERS = {1: "cell", 3: "object", 4: "char", 16: "function"}


def unread_object(name: str, kind: str) -> InputError:
    """Return the error for a model or a log that MATLAB saved as an object."""
    advice = (
        f"series: x = {name}.y; u = {name}.u; t = {name}.SamplingInstants; save log.mat x u t"
        if kind == "iddata"
        else f"matrices: [A, B] = ssdata({name}); Ts = {name}.Ts; save plant.mat A B Ts"
    )
    return InputError(
        f"{name} is a MATLAB {kind} object that cannot be read here. Save its {advice}"
    )


def _elements(data: memoryview, order: str, *, padded: bool) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each tagged element."""
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # up to four bytes share eight with their tag
            yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
            size = 0
        else:
            yield kind, data[8 : 8 + size]
        data = data[8 + size + padded * (-size % 8) :]


def _state_space(path: Path, name: str, packed: list[memoryview]) -> Variables:
    import pandas as pd

    # Importing mat-io sets this option for the whole process, and pandas 2 then needs pyarrow.
    option = "future.infer_string"
    with warnings.catch_warnings(action="ignore"), pd.option_context(option, pd.get_option(option)):
        import matio

    for content in packed:
        inflate(f"the object {name}", bytes(content))
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = matio.load_from_mat(path, variable_names=[name], spmatrix=False)
        model = loaded[name].properties["Data_"].properties
        delays = [model["Delay"][kind].item() for kind in ("Input", "Internal")]
        found = {
            "A": model["a"],
            "B": model["b"],
            "C": model["c"],
            "E": model["e"],
            "Ts": model["Ts"],
        }
    except Exception:  # MATLAB does not publish the layout of its objects
        raise unread_object(name, "ss") from None
    if any(np.any(delay) for delay in delays):
        raise InputError(f"{name} has delays. Turn them into states, with absorbDelay or pade.")
    return {k: held(k, v) for k, v in (found | {"continuous": not found["Ts"].item()}).items()}


def _version_5(path: Path, data: bytes) -> Variables:
    order = "<" if data[126:_HEADER] == b"IM" else ">"
    found = dict[str, Any]()
    objects: list[memoryview] = []  # the packed objects, and the nameless store behind them

    def variable(packed: bool, content: memoryview) -> tuple[str, Variable]:
        head = zlib.decompressobj().decompress(content[:4096], 1024)[8:] if packed else content
        flags, *parts = (part for _, part in _elements(memoryview(head[:1024]), order, padded=True))
        kind = struct.unpack_from(f"{order}I", flags)[0] & 0xFF
        name = bytes(parts[0 if kind == _OBJECT else 1]).decode("latin-1")
        if packed and (kind == _OBJECT or not name):
            objects.append(content)
        if kind == _OBJECT:
            label = bytes(parts[2]).decode("latin-1")
            if label == "ss":
                return name, Variable(lambda _: _state_space(path, name, objects), True)
            if label in ("tf", "zpk", "idss", "sparss", "iddata"):
                return name, refusal(unread_object(name, label), is_struct=True)
            return name, refusal(not_numbers(name, label))
        is_iddata = kind == _OLD_OBJECT and bytes(parts[2]) == b"iddata"
        if kind in _NOT_NUMBERS and not is_iddata:
            return name, refusal(not_numbers(name, _NOT_NUMBERS[kind]))

        def read(expected: Any) -> Any:
            check_size(name, tuple(np.frombuffer(parts[0], f"{order}i4").tolist()))
            if len(content) > most_unpacked():
                raise too_large(name)
            tag = struct.pack(f"{order}II", 14, len(content))
            alone = data[:_HEADER] + (inflate(name, bytes(content)) if packed else tag + content)
            return held(name, _load(io.BytesIO(alone), name)).read(expected)

        return name, Variable(read, kind == _STRUCT or is_iddata)

    for kind, content in _elements(memoryview(data)[_HEADER:], order, padded=False):
        name, item = variable(kind == _COMPRESSED, content)
        found |= {name: item} if name else {}
    return found


def _load(file: Any, name: str) -> Any:
    return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]


def variables(path: Path) -> Variables:
    """Return the variables of a file."""
    if scipy.io.matlab.matfile_version(path)[0] == 1:
        return _version_5(path, path.read_bytes())

    def variable(name: str, shape: tuple[int, ...], kind: str) -> Variable:
        def read(expected: Any) -> Any:
            check_size(name, shape)
            return held(name, _load(path, name)).read(expected)

        return Variable(read) if kind in NUMBERS else refusal(not_numbers(name, kind))

    return {entry[0]: variable(*entry) for entry in scipy.io.whosmat(path)}
