"""Writing files atomically, and stamping and checking their format."""

import errno
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr._base.errors import InputError

Arrays = dict[str, np.ndarray]

FORMAT_VERSIONS = {"runs": 1, "study": 1, "folder": 4, "chunk": 2, "online": 4}
PARTIAL = ".jaxlqr-partial"


class WriteError(OSError, InputError):
    """The system refused to write a file."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into an error that names the file and the way out."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Make room on that disk, or choose" if is_full else "Choose"
        refusal = WriteError(
            f"Cannot write {path}: {error.strerror or error}. What was there is unchanged. "
            f"{remedy} another place"
        )
        refusal.errno = error.errno
        raise refusal from None


def make_folder(folder: Path) -> None:
    """Make an output folder, if it is not there yet."""
    with writing(folder):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(
                f"{folder} cannot be the output folder: {error.strerror}. Choose another."
            ) from None


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` only once it is whole and on the disk."""
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot write {path}: give a file name in a folder that exists.")
    scratch = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    with writing(path):
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def stamp(kind: str) -> dict[str, Any]:
    """Return the header of a stored file."""
    return {"format": f"jaxlqr-{kind}", "format_version": FORMAT_VERSIONS[kind]}


def check_version(version: Any, kind: str, source: object) -> None:
    """Refuse a format version that this release cannot read."""
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{source} has no valid format version: it says {version!r:.40}.")
    if version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{source} has format version {version}, and this jaxlqr reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade jaxlqr."
        )


def check_stamp(header: Any, kind: str, source: object) -> None:
    """Refuse a file that is not ours, or is newer than this release."""
    if not isinstance(header, Mapping) or str(header.get("format")) != stamp(kind)["format"]:
        raise InputError(f"{source} is not a jaxlqr {kind} file: it lacks that format's mark.")
    check_version(header.get("format_version"), kind, source)


def write_arrays(path: Path, kind: str, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write arrays under a JSON header, as an .npz archive."""
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=json.dumps(stamp(kind) | header), **arrays)


def read_arrays(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read what `write_arrays` wrote. The archive's checksums reveal damage."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header", "{}")))
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        EOFError,
        OSError,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise InputError(f"{path} cannot be read as a jaxlqr {kind} file: {error}") from None
    check_stamp(header, kind, path)
    return header, arrays
