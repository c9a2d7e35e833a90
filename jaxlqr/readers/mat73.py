"""MATLAB's -v7.3 files and Octave's -hdf5 files. Shapes are checked before anything is read."""

from typing import Any

import h5py
import numpy as np
import scipy.sparse

from jaxlqr._base.checks import check_size
from jaxlqr._base.errors import InputError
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


def _full(name: str, item: Any) -> np.ndarray:
    """Read a full matrix. MATLAB and Octave store its columns first."""
    return np.transpose(_numbers(name, item, getattr(item, "shape", ())[::-1]))


def _octave_type(item: Any) -> str | None:
    """Return the type of a variable of Octave's `save -hdf5`: a group of `type` and `value`."""
    if not isinstance(item, h5py.Group) or "MATLAB_class" in item.attrs:
        return None
    if set(item) != {"type", "value"}:
        return None
    label = _member(item, "type")
    if not isinstance(label, h5py.Dataset) or label.size != 1 or label.dtype.kind not in "SO":
        return None
    return np.asarray(label[()]).astype(bytes).item().decode(errors="replace")


def _octave_matrix(name: str, kind: str, item: h5py.Group) -> np.ndarray:
    value = _member(item, "value")
    if "complex" in kind:
        raise not_numbers(name, "complex")
    if kind in ("sparse matrix", "sparse bool matrix"):
        rows, columns = (int(_member(value, size)[()]) for size in ("nr", "nc"))
        return _sparse(name, (rows, columns), value, ("data", "ridx", "cidx"))
    if not (kind == "bool" or kind.endswith(("scalar", "matrix"))):
        raise not_numbers(name, kind)
    if "OCTAVE_EMPTY_MATRIX" in value.attrs:
        return np.zeros((0, 0))
    return _full(name, value)


def _sparse(name: str, shape: tuple[int, int], item: Any, members: tuple[str, ...]) -> np.ndarray:
    """Read compressed columns. `members` names the entries, their rows and the columns' starts."""
    parts = [_member(item, part) for part in members]
    if max(part.size for part in parts) > shape[0] * shape[1] + shape[1] + 1:
        raise InputError(f"{name} stores more entries than its shape allows. Save it again.")
    data, rows, starts = (_numbers(name, part, shape).ravel() for part in parts)
    return dense(name, scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape))


def _matrix(file: h5py.Group, name: str) -> np.ndarray:
    item = _member(file, name)
    kind = _octave_type(item)
    if kind:
        return _octave_matrix(name, kind, item)
    kind = _class(item)
    if kind not in NUMBERS:
        raise not_numbers(name, kind)
    if item.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if "MATLAB_sparse" not in item.attrs:
        return _full(name, item)
    shape = int(item.attrs["MATLAB_sparse"]), _member(item, "jc").size - 1
    if "data" not in item:
        check_size(name, shape)
        return np.zeros(shape)
    return _sparse(name, shape, item, ("data", "ir", "jc"))


def _variable(group: h5py.Group, name: str) -> Variable:
    if isinstance(group.get(name, getlink=True), h5py.HardLink):
        item = group[name]
        if _octave_type(item) == "scalar struct":
            return Variable(lambda _: variables(_member(item, "value")), True)
        if _class(item) == "struct" and isinstance(item, h5py.Group):
            return Variable(lambda _: variables(item), True)
        if _class(item) in ("iddata", "ss"):
            return refusal(unread_object(name, _class(item)), is_struct=True)
    return Variable(lambda _: _matrix(group, name))


def variables(group: h5py.Group) -> Variables:
    """Return the variables of a file, or the fields of a struct in it."""
    return {name: _variable(group, name) for name in group if name[0] != "#"}
