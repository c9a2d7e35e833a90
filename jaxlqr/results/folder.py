"""An output folder: finished chunks are kept there, so that a run can resume or grow."""

import itertools
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from jaxlqr._base.errors import InputError, warn
from jaxlqr.results import files
from jaxlqr.results.description import differences, fingerprint, without_code
from jaxlqr.results.files import Arrays

RUNS = "runs.nc"
TABLE = "summary.csv"
PICTURE = "regret.png"
_MANIFEST = "jaxlqr-manifest.json"
_CHUNKS = "chunks"
_CHUNK_NAME = re.compile(r"cell.*?_seed(?P<first>\d+)_(?P<count>\d+)")
_MOST_NAMED = 4  # differences in one message


class FolderTakenError(InputError):
    """The folder holds another study, or another run is writing to it."""


def _aborts(arrays: Arrays) -> bool:
    """A tally does not tell whether a seed that stopped had aborted before."""
    return bool((arrays["abort_time"] if "status" in arrays else arrays["status_count"][1:]).any())


class Store:
    """The chunks of one study, in a folder that this run has locked.

    Nothing in the folder changes before `clear` or `claim` is called.
    """

    def __init__(self, folder: Path, record: dict[str, Any], chunk_size: int) -> None:
        self.folder = folder
        self.chunk_size = chunk_size
        self.study = fingerprint(record)  # every chunk bears it
        self.given: dict[str, str | None] | None = None  # by cell; unknown before version 4
        self._record = record
        self._asked_size = chunk_size

    def _ours(self) -> list[Path]:
        named = [self.folder / name for name in (RUNS, TABLE, PICTURE, _MANIFEST)]
        return [*(self.folder / _CHUNKS).glob("cell*_seed*.npz"), *filter(Path.exists, named)]

    def refusal(self, difference: str) -> FolderTakenError:
        """Return the error for a folder of another computation."""
        return FolderTakenError(
            f"{self.folder} holds a different study: {difference}. Choose another folder, or "
            "replace that study with --force (force=True)."
        )

    def resume(self, *, corrected: bool) -> None:
        """Take up the study that is here, provided that it was asked for in the same words."""
        if not self._ours():
            return
        try:
            manifest = json.loads((self.folder / _MANIFEST).read_text())
        except (FileNotFoundError, ValueError):
            raise self.refusal(f"its {_MANIFEST} is missing or damaged") from None
        files.check_stamp(manifest, "folder", self.folder / _MANIFEST)
        stored = without_code(manifest.get("record"))
        if isinstance(stored, dict):  # version 3 noted this in float32, which proves nothing
            stored.pop("plant over time", None)
        found = list(differences(stored, without_code(self._record)))
        if found:
            rest = len(found) - _MOST_NAMED
            raise self.refusal("; ".join(found[:_MOST_NAMED]) + f"; and {rest} more" * (rest > 0))
        if corrected and manifest["format_version"] == 1 and self._may_hold_aborts():
            raise FolderTakenError(
                f"{self.folder} holds this study from a release whose guard rejected sound gains "
                "where the noise is not isotropic, and its seeds cannot be mixed with today's. "
                "jaxlqr.load and `jaxlqr summary` still open it. Choose another folder, or run it "
                "again with --force (force=True)."
            )
        self.study = manifest["study"]
        self.chunk_size = manifest["chunk_size"]
        self.given = manifest.get("given")

    def clear(self) -> None:
        """Remove the study that is here, and no other file."""
        for path in self._ours():
            path.unlink()
        self.study = fingerprint(self._record)
        self.chunk_size = self._asked_size

    def set_result_aside(self) -> None:
        """Keep the stored result under another name, if nothing can show that it is this one's."""
        if (self.folder / RUNS).exists():
            names = (self.folder / f"earlier-{k}-{RUNS}" for k in itertools.count(1))
            kept = next(name for name in names if not name.exists())
            with files.writing(kept):
                (self.folder / RUNS).rename(kept)
            warn(
                f"{self.folder} has no chunks left by which to tell whether its result is of this "
                f"computation. That result is kept as {kept.name}."
            )

    def claim(self, given: dict[str, str | None] | None) -> None:
        """Make the folder this study's, with a digest of all that each cell was given."""
        for place in self.folder, self.folder / _CHUNKS:
            for scratch in place.glob(f".*{files.PARTIAL}"):
                scratch.unlink()
        self.given = given
        manifest = files.stamp("folder") | {
            "study": self.study,
            "chunk_size": self.chunk_size,
            "record": self._record,
            "given": given,
        }
        with files.atomic(self.folder / _MANIFEST) as scratch:
            scratch.write_text(json.dumps(manifest))
        with files.writing(self.folder / _CHUNKS):
            (self.folder / _CHUNKS).mkdir(exist_ok=True)

    def _may_hold_aborts(self) -> bool:
        """The corrected bound is looser, so a seed that never aborted is the same under both."""
        chunks = list((self.folder / _CHUNKS).glob("cell*_seed*.npz"))
        try:
            return any(_aborts(files.read_arrays(p, "chunk")[1]) for p in chunks) or not chunks
        except InputError:
            return True

    def _path(self, cell: str, first: int, count: int) -> Path:
        return self.folder / _CHUNKS / f"cell{cell}_seed{first}_{count}.npz"

    def spans(self, cell: str) -> set[tuple[int, int]]:
        """Return the first seed and the count of each chunk that a cell has a file for."""
        paths = (self.folder / _CHUNKS).glob(f"cell{cell}_seed*.npz")
        names = (_CHUNK_NAME.fullmatch(path.stem) for path in paths)
        return {(int(name["first"]), int(name["count"])) for name in names if name}

    def read(self, cell: str, first: int, count: int) -> Arrays | None:
        """Return a finished chunk, or None if it is missing, damaged or of another study."""
        path = self._path(cell, first, count)
        try:
            header, arrays = files.read_arrays(path, "chunk")
        except InputError:
            return None
        is_this = (header["study"], header["name"], header["arrays"]) == (
            self.study,
            path.name,
            sorted(arrays),
        )
        # Version 1 did not record why a seed aborted, so such a chunk is computed again.
        return arrays if is_this and (header["format_version"] > 1 or not _aborts(arrays)) else None

    def write(self, cell: str, first: int, count: int, arrays: Arrays) -> None:
        """Keep a finished chunk."""
        path = self._path(cell, first, count)
        header = {"study": self.study, "name": path.name, "arrays": sorted(arrays)}
        files.write_arrays(path, "chunk", header, arrays)


@contextmanager
def open_store(folder: Path, record: dict[str, Any], chunk_size: int) -> Iterator[Store]:
    """Lock a folder for this run. The lock dies with the process, however that ends."""
    files.make_folder(folder)
    try:
        held = filelock.FileLock(folder / ".jaxlqr-lock").acquire(timeout=0)
    except filelock.Timeout:
        raise FolderTakenError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    with held:
        yield Store(folder, record, chunk_size)
