"""Arrays from .npy, .npz and .mat files. Shapes are checked first, and nothing is unpickled."""

import contextlib
import functools
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from jaxlqr.core.checks import check_size
from jaxlqr.core.errors import InputError
from jaxlqr.readers.text import MAX_BINARY_BYTES, check_file

SUFFIXES = (".npy", ".npz", ".mat")

# Each variable of a file, as a function that reads it.
Variables = dict[str, Callable[[], Any]]

_MATLAB_NUMBERS = {"double", "single", "sparse", "logical"} | {
    f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)
}


def _not_numbers(name: str, kind: str) -> InputError:
    return InputError(
        f"{name} is of type {kind}, not a numeric matrix. Save each matrix as its own variable."
    )


def _npy(name: str, opener: Callable[[], IO[bytes]]) -> np.ndarray:
    with opener() as file:
        formats = np.lib.format
        read_header = (
            formats.read_array_header_1_0
            if formats.read_magic(file) == (1, 0)
            else formats.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if dtype.kind not in "fiubc":
            raise _not_numbers(
                name,
                f"{dtype} (objects would have to be unpickled)" if dtype.hasobject else str(dtype),
            )
        check_size(name, shape)
        file.seek(0)
        return formats.read_array(file, allow_pickle=False)


def _mat(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    if kind not in _MATLAB_NUMBERS:
        raise _not_numbers(name, kind)
    check_size(name, shape)
    value = scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]
    return _dense(value) if scipy.sparse.issparse(value) else value


def _dense(matrix: Any) -> np.ndarray:
    matrix = scipy.sparse.csc_array(matrix)
    matrix.check_format()  # an index out of range would otherwise be written to
    return matrix.toarray()


def _member(group: h5py.Group, name: str) -> Any:
    """Return a member that is stored in this very file."""
    item = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
    if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
        raise InputError(f"{name} links to other data. Save the matrix itself.")
    return item


def _numbers(name: str, item: Any, shape: tuple[int, ...]) -> np.ndarray:
    check_size(name, shape)
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "fiub":
        raise _not_numbers(
            name, "complex" if getattr(item, "dtype", np.dtype(int)).names else "struct or cell"
        )
    return item[()]


def _mat73(file: h5py.File, name: str) -> np.ndarray:
    item = _member(file, name)
    kind = np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()
    if kind not in _MATLAB_NUMBERS or item.attrs.get("MATLAB_empty"):
        raise _not_numbers(name, "empty" if kind in _MATLAB_NUMBERS else kind)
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
    return _dense(scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape))


@contextlib.contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """Yield a file's variables. Each is read only if it is asked for."""
    check_file(path, MAX_BINARY_BYTES)
    suffix = path.suffix.lower()
    try:
        if suffix == ".npy":
            yield {path.stem: functools.partial(_npy, path.stem, lambda: path.open("rb"))}
        elif suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                names = {entry.removesuffix(".npy"): entry for entry in archive.namelist()}
                yield {
                    name: functools.partial(_npy, name, functools.partial(archive.open, entry))
                    for name, entry in names.items()
                }
        elif h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                yield {
                    name: functools.partial(_mat73, file, name) for name in file if name[0] != "#"
                }
        else:
            yield {
                entry[0]: functools.partial(_mat, path, *entry) for entry in scipy.io.whosmat(path)
            }
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the readers raise a dozen types for a damaged file
        raise InputError(
            f"{path} cannot be read as a {suffix} file ({error}). Save it again."
        ) from None
