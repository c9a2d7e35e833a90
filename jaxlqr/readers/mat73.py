"""MATLAB's -v7.3 files, which are HDF5. Shapes are checked before anything is read."""

from typing import Any

import h5py
import numpy as np
import scipy.sparse

from jaxlqr.core.checks import check_size
from jaxlqr.core.errors import InputError
from jaxlqr.readers.mat import NUMBERS, unread_object
from jaxlqr.readers.variables import Variable, Variables, dense, not_numbers, refusal


def _class(item: Any) -> str:
    return np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()


def _member(group: h5py.Group, name: str) -> Any:
    """Return a member that is stored in this very file."""
    item = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
    if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
        raise InputError(f"{name} links to other data. Save the matrix itself.")
    return item


def _numbers(name: str, item: Any, shape: tuple[int, ...]) -> np.ndarray:
    check_size(name, shape)
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "fiub":
        raise not_numbers(
            name, "complex" if getattr(item, "dtype", np.dtype(int)).names else "struct or cell"
        )
    return item[()]


def _matrix(file: h5py.Group, name: str) -> np.ndarray:
    item = _member(file, name)
    if (kind := _class(item)) not in NUMBERS:
        raise not_numbers(name, kind)
    if item.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if "MATLAB_sparse" not in item.attrs:
        return _numbers(
            name, item, getattr(item, "shape", ())[::-1]
        ).T  # MATLAB stores columns first
    shape = int(item.attrs["MATLAB_sparse"]), _member(item, "jc").size - 1
    if "data" not in item:
        check_size(name, shape)
        return np.zeros(shape)
    parts = [_member(item, part) for part in ("data", "ir", "jc")]
    if max(part.size for part in parts) > shape[0] * shape[1] + shape[1] + 1:
        raise InputError(f"{name} stores more entries than its shape allows. Save it again.")
    data, rows, starts = (_numbers(name, part, shape).ravel() for part in parts)
    return dense(name, scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape))


def variables(group: h5py.Group) -> Variables:
    """Return the variables of a file, or the fields of a struct in it."""

    def variable(name: str) -> Variable:
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            if _class(group[name]) == "struct" and isinstance(group[name], h5py.Group):
                return Variable(lambda _: variables(group[name]), True)
            if _class(group[name]) == "ss":
                return refusal(unread_object(name, "ss"), is_struct=True)
        return Variable(lambda _: _matrix(group, name))

    return {name: variable(name) for name in group if name[0] != "#"}
