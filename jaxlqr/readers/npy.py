"""NumPy's .npy and .npz files. Shapes are checked first, and nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from jaxlqr._base.checks import check_size
from jaxlqr.readers.variables import UNNAMED, Variable, Variables, not_numbers


def _read(name: str, file: IO[bytes]) -> np.ndarray:
    with file:
        formats = np.lib.format
        read_header = (
            formats.read_array_header_1_0
            if formats.read_magic(file) == (1, 0)
            else formats.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if dtype.kind not in "fiubc":
            raise not_numbers(
                name,
                f"{dtype} (objects would have to be unpickled)" if dtype.hasobject else str(dtype),
            )
        check_size(name, shape)
        file.seek(0)
        return formats.read_array(file, allow_pickle=False)


def one_array(path: Path) -> Variables:
    """Return the array of a .npy file."""
    return {UNNAMED: Variable(lambda _: _read("the array", path.open("rb")))}


def variables(archive: zipfile.ZipFile) -> Variables:
    """Return the arrays of a .npz file."""

    def variable(name: str, entry: str) -> Variable:
        return Variable(lambda _: _read(name, archive.open(entry)))

    names = {entry.removesuffix(".npy"): entry for entry in archive.namelist()}
    return {name: variable(name, entry) for name, entry in names.items()}
