"""Matrix Market files, read by scipy."""

import io
import re

import scipy.io

from jaxlqr._base.checks import check_size
from jaxlqr._base.errors import InputError
from jaxlqr.readers.delimited import parse_number
from jaxlqr.readers.variables import UNNAMED, Variables, held

MARK = re.compile(r"\s*%%?MatrixMarket\b", re.I)


def variables(text: str) -> Variables:
    """Return the matrix of a file."""
    banner, *rest = text.strip().split("\n")
    lines = [line.lower().replace("d", "e") for line in rest if line.strip()[:1] not in ("", "%")]
    # scipy would read 0,5 as 0.
    for word in (word for line in lines for word in line.split() if parse_number(word) is None):
        raise InputError(f"it holds {word[:40]!r}. Write a finite number there, with a point.")
    data = "\n".join(
        ["%%MatrixMarket " + " ".join(banner.lower().split()[1:]), *lines, ""]
    ).encode()
    rows, columns, entries, _, field, _ = scipy.io.mminfo(io.BytesIO(data))
    check_size("the matrix", (rows, columns))
    if field == "pattern":
        raise InputError("it is a Matrix Market pattern, with no values. Save the matrix itself.")
    if entries > max(rows * columns, len(lines)):
        raise InputError(f"it declares {entries:,} entries, and holds fewer. Save it again.")
    return {UNNAMED: held("the matrix", scipy.io.mmread(io.BytesIO(data), spmatrix=False))}
