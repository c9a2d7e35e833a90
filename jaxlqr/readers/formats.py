"""Opening a file with the reader of its format. Text formats are told apart by their content."""

import contextlib
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import h5py

from jaxlqr._base.errors import InputError, naming
from jaxlqr.readers import market, mat, mat73, npy, octave, script
from jaxlqr.readers.delimited import parse_matrix
from jaxlqr.readers.text import MAX_BINARY_BYTES, MAX_TEXT_BYTES, check_file, decode, encoding_of
from jaxlqr.readers.variables import UNNAMED, Variable, Variables, inflate

_ASSIGNS = re.compile(r"(?m)(?:^|;)[ \t]*([A-Za-z][\w.]*)[ \t]*=[ \t]*(?:[\[\d.-]|np\.|array)")
_LITERAL = re.compile(r"(?m)^\s*([\w.]+\s*=\s*)?([\w.]+\()?\[[\s\[]*[-+\d.]")


def _from_text(text: str, suffix: str) -> Variables:
    if market.MARK.match(text):
        return market.variables(text)
    if octave.MARK.search(text):
        return octave.variables(text)
    names = _ASSIGNS.findall(text) if "[" in text else []
    if suffix == ".m" or len(names) > 1:
        return script.variables(text) or _from_text(text, "")
    return {"".join(names) or UNNAMED: Variable(lambda expected: parse_matrix(text, expected))}


def _open(path: Path, stack: contextlib.ExitStack) -> Variables:
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(128)
    if suffix == ".npy":
        return npy.one_array(path)
    if suffix == ".npz":
        return npy.variables(stack.enter_context(zipfile.ZipFile(path)))
    if suffix in (".xls", ".xlsb", ".ods", ".numbers") and b"\0" in head:
        raise InputError(f"{suffix} workbooks are not read. Save it as .xlsx or .csv.")
    if suffix in (".xlsx", ".xlsm"):
        from jaxlqr.readers import excel  # openpyxl is slow to import

        return excel.variables(path)
    if head.startswith(b"Octave-1-"):
        raise InputError("it is in Octave's binary format. Save it with -v7 or -text.")
    if head.startswith(b"\x1f\x8b"):
        return _from_text(decode(inflate("it", path.read_bytes())), "")
    if head.startswith(b"\x89HDF") or (suffix == ".mat" and h5py.is_hdf5(path)):
        return mat73.variables(stack.enter_context(h5py.File(path, "r")))
    if suffix == ".mat" and not re.match(
        r"\s*(#|%|[-+.\d]+[eE\s])", head.decode("latin-1").lstrip("ï»¿")
    ):
        return mat.variables(path)
    check_file(path, MAX_TEXT_BYTES)
    return _from_text(decode(path.read_bytes()), suffix)


def holds_variables(path: Path) -> bool:
    """Say whether a file has named arrays or a literal, and is no plain table of text."""
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".m", ".xls", ".xlsb", ".ods", ".numbers"):
        return True
    with path.open("rb") as file:
        head = file.read(2**12)
    text = head.decode(encoding_of(head), "replace")
    is_marked = market.MARK.match(text) or octave.MARK.search(text) or _LITERAL.search(text)
    return bool(is_marked) or head.startswith((b"\x89HDF", b"Octave-1-"))


@contextlib.contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """Yield a file's variables. Errors within the block name the file."""
    check_file(path, MAX_BINARY_BYTES)
    with naming(str(path)), contextlib.ExitStack() as stack:
        try:
            yield _open(path, stack)
        except (InputError, Warning):
            raise
        except Exception as error:  # the readers raise a dozen types for a damaged file
            raise InputError(
                f"it cannot be read as a {path.suffix} file ({error}). Save it again."
            ) from None
