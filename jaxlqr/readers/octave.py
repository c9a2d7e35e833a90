"""Octave's text files, which its `save` writes by default."""

import math
import re
from collections.abc import Iterator

import numpy as np

from jaxlqr._base.checks import check_size
from jaxlqr._base.errors import InputError
from jaxlqr.readers.text import MAX_NESTING
from jaxlqr.readers.variables import Variable, Variables, not_numbers, refusal

MARK = re.compile(r"^[#%] name: .*\n[#%] type: ", re.M)
_NUMBERS = re.compile(r"(float |u?int\d+ |sparse |bool |diagonal |null_)*(scalar|matrix|bool)")


def _shape(keys: dict[str, str], words: list[str]) -> tuple[tuple[int, ...], list[str]]:
    if "ndims" in keys:
        return tuple(map(int, words[: int(keys["ndims"])])), words[int(keys["ndims"]) :]
    return (int(keys.get("rows", 1)), int(keys.get("columns", 1))), words


def _matrix(name: str, kind: str, keys: dict[str, str], words: list[str]) -> np.ndarray:
    shape, words = _shape(keys, words)
    check_size(name, shape)
    count = min(shape) if "diagonal" in kind else math.prod(shape)
    count = 3 * int(keys["nnz"]) if "sparse" in kind else count
    if len(words) != count:
        raise InputError(f"{name} has {len(words)} numbers, and its header says {count}.")
    values = np.array(words, float)
    result = np.zeros(shape)
    if "diagonal" in kind:
        np.fill_diagonal(result, values)
    elif "sparse" in kind:
        places = (values[k::3].astype(int) - 1 for k in (0, 1))
        result.flat[np.ravel_multi_index(tuple(places), shape)] = values[2::3]
    else:
        result = values.reshape(shape, order="F" if "ndims" in keys else "C")
    return result


def _variable(block: str, blocks: Iterator[str], depth: int) -> tuple[str, Variable]:
    """Read one block, and those that are its fields or its cells."""
    if depth > MAX_NESTING:
        raise InputError(f"it is nested more than {MAX_NESTING} levels deep. Flatten it.")
    name, _, body = block.partition("\n")
    keys = {key: value.strip() for key, value in re.findall(r"(?m)^[#%] (\w+): (.*)", body)}
    name = name.strip()
    kind = keys.get("type", "").removeprefix("global ")
    words = re.sub(r"(?m)^[#%].*", "", body).split()
    if _NUMBERS.fullmatch(kind):
        return name, Variable(lambda _: _matrix(name, kind, keys, words))
    count = int(keys.get("length", 0)) if kind in ("scalar struct", "struct", "class") else 0
    count = math.prod(_shape(keys, words)[0]) if kind == "cell" else count
    inner = dict(_variable(next(blocks), blocks, depth + 1) for _ in range(count))
    if kind == "scalar struct":
        return name, Variable(lambda _: inner, True)
    return name, refusal(not_numbers(name, keys.get("classname", kind)))


def variables(text: str) -> Variables:
    """Return the variables of a file."""
    blocks = iter(re.split(r"(?m)^[#%] name: ", text)[1:])
    return dict(_variable(block, blocks, 0) for block in blocks)
