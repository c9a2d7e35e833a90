"""A text file as lines. They stay bytes, since a log may have millions and few need a look."""

import csv
import functools
import io
import re
import string
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxlqr._base.errors import InputError
from jaxlqr.readers.text import encoding_of, tidy

HEAD_BYTES = 2**16  # of a large file, in which the encoding and the header are looked for
LOST = "\0"  # stands for a stretch of NUL bytes, which a crash leaves of what was not yet written
_TELLING = set(string.ascii_letters + '\n\0"#%/') - set("eE")  # as opposed to parts of a number
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")


def cells(line: str, separator: str) -> list[str]:
    """Split one line."""
    line = " ".join(line.split()) if separator == " " else line
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def plain_bytes(data: bytes, *, is_tidied: bool) -> tuple[bytes, str]:
    """Return a text whose lines end in one byte, and its encoding."""
    sample = data if is_tidied else data[:HEAD_BYTES]
    encoding = encoding_of(re.sub(rb"\0{4,}", b"", sample))
    head = data[:HEAD_BYTES].decode(encoding, "replace")
    if len(_CONTROL.findall(head)) > 1 + len(head) / 100:
        raise InputError("it is not a text file, or its encoding is unknown. Save it as UTF-8.")
    if is_tidied or encoding not in ("utf-8-sig", "cp1252"):
        data = tidy(data.decode(encoding, "replace")).encode()
        encoding = "utf-8"
    elif b"\r" in data:
        data = data.replace(b"\r", b"" if "\n" in head else b"\n")
    if b"\0" in data:
        # One NUL at a line's end only ends a string in C. More have cut it, unless they pad all.
        is_padded = 2 * data.count(b"\0\n") > data.count(b"\n")
        data = re.sub(rb"\0+(?=\n|\Z)" if is_padded else rb"(?<!\0)\0(?=\n|\Z)", b"", data)
        data = re.sub(rb"\n\0(?!\0)", b"\n", data)
        data = re.sub(rb"\0+", LOST.encode(), data).removesuffix(b"\n\0")
    return data, encoding


class Lines:
    """Lines that differ only in their numbers are of one kind, and one of them speaks for all."""

    def __init__(self, data: bytes, encoding: str, separator: str) -> None:
        if separator == " ":
            data = b"\n".join(b" ".join(line.split()) for line in data.split(b"\n"))
        self.data = data if data.endswith(b"\n") else data + b"\n"
        self.encoding = encoding
        self.separator = separator
        ignored = bytes(k for k in range(128) if chr(k) not in _TELLING and chr(k) != separator)
        outline = self.data.translate(None, ignored)
        count = outline.count(b"\n")
        # The titles apart, most files have lines of one kind alone.
        *outlines, rest = outline.split(b"\n", min(count - 1, 256))
        usual = rest[: rest.index(b"\n") + 1]
        is_even = rest == usual * (count - len(outlines))
        outlines += [usual[:-1]] if is_even else rest.split(b"\n")[:-1]
        kinds = pd.factorize(np.array(outlines, object))[0]
        self.kinds = np.pad(kinds, (0, count - len(kinds)), "edge")
        firsts = np.flatnonzero(np.diff(np.maximum.accumulate(kinds), prepend=-1))
        self.examples = [self[k] for k in firsts.tolist()]

    def __len__(self) -> int:
        return len(self.kinds)

    @functools.cached_property
    def _head_ends(self) -> np.ndarray:
        return np.flatnonzero(np.frombuffer(self.data[:HEAD_BYTES], np.uint8) == ord("\n"))

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        return np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord("\n"))

    def _start(self, line: int) -> int:
        if line in (0, len(self)):
            return len(self.data) if line else 0
        return int((self._head_ends if line <= len(self._head_ends) else self._ends)[line - 1]) + 1

    def __getitem__(self, line: int) -> str:
        text = self.data[self._start(line) : self._start(line + 1) - 1]
        return text.decode(self.encoding, "replace")

    def of_kinds(self, chosen: list[bool], lines: range) -> list[int]:
        """Return those of some lines whose kind is chosen."""
        is_chosen = np.array(chosen)[self.kinds[lines.start : lines.stop]]
        return (np.flatnonzero(is_chosen) + lines.start).tolist()

    @functools.cached_property
    def last_filled(self) -> int:
        """The last line that holds something."""
        end = len(self.data)
        while end and self.data[end - 1 : end].isspace():
            end -= 1
        return len(self) - self.data.count(b"\n", end)

    def stream(self, lines: range, changes: Mapping[int, str]) -> io.BytesIO:
        """Return some lines, with other texts in place of a few."""
        if not changes and lines.stop == len(self):  # this copies nothing
            whole = io.BytesIO(self.data)
            whole.seek(self._start(lines.start))
            return whole
        data = memoryview(self.data)
        parts: list[bytes | memoryview] = []
        start = self._start(lines.start)
        unmarked = self.encoding.removesuffix("-sig")  # or each text would begin with a mark
        for line in sorted(k for k in changes if k in lines):
            parts += data[start : self._start(line)], changes[line].encode(unmarked, "replace")
            start = self._start(line + 1) - 1
        return io.BytesIO(b"".join([*parts, data[start : self._start(lines.stop)]]))
