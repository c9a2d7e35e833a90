"""An output folder: finished chunks are kept there, so that a run can resume or grow."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from jaxlqr.core.errors import InputError
from jaxlqr.storage import files
from jaxlqr.storage.description import fingerprint
from jaxlqr.storage.files import Arrays

RUNS, TABLE, PICTURE = "runs.nc", "summary.csv", "regret.png"
_MANIFEST, _CHUNKS = "jaxlqr-manifest.json", "chunks"


class FolderTakenError(InputError):
    """The folder holds another study, or another run is writing to it."""


def _aborts(arrays: Arrays) -> bool:
    """A tally does not tell whether a seed that stopped had aborted before."""
    return bool((arrays["abort_time"] if "status" in arrays else arrays["status_count"][1:]).any())


class Store:
    """The chunks of one study, in a folder that this run has locked."""

    def __init__(
        self, folder: Path, record: dict[str, Any], chunk_size: int, force: bool, corrected: bool
    ) -> None:
        self.folder, self.study, self.chunk_size = folder, fingerprint(record), chunk_size
        try:
            self._resume(corrected)
        except InputError:
            if not force:
                raise
            for path in self._ours():
                path.unlink()
        for place in folder, folder / _CHUNKS:
            for scratch in place.glob(f".*{files.PARTIAL}"):
                scratch.unlink()
        manifest = files.stamp("folder") | {"study": self.study, "chunk_size": self.chunk_size}
        with files.atomic(folder / _MANIFEST) as scratch:
            scratch.write_text(json.dumps(manifest | {"record": record}))
        (folder / _CHUNKS).mkdir(exist_ok=True)

    def _ours(self) -> list[Path]:
        named = [self.folder / name for name in (RUNS, TABLE, PICTURE, _MANIFEST)]
        return [*(self.folder / _CHUNKS).glob("cell*_seed*.npz"), *filter(Path.exists, named)]

    def _resume(self, corrected: bool) -> None:
        """Take up the study that is here, provided that it is this one."""
        if not self._ours():
            return
        try:
            manifest = json.loads((self.folder / _MANIFEST).read_text())
        except (FileNotFoundError, ValueError):
            manifest = None
        else:
            files.check_stamp(manifest, "folder", self.folder / _MANIFEST)
        if manifest is None or manifest["study"] != self.study:
            raise FolderTakenError(
                f"{self.folder} holds a different study. Choose another folder, or replace that "
                "study with --force (force=True)."
            )
        if corrected and manifest["format_version"] == 1 and self._may_hold_aborts():
            raise FolderTakenError(
                f"{self.folder} holds this study from a release whose guard rejected sound gains "
                "where the noise is not isotropic, and its seeds cannot be mixed with today's. "
                "jaxlqr.load and `jaxlqr summary` still open it. Choose another folder, or run it "
                "again with --force (force=True)."
            )
        self.chunk_size = manifest["chunk_size"]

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
        names = (
            path.stem.partition("_seed")[2]
            for path in (self.folder / _CHUNKS).glob(f"cell{cell}_seed*.npz")
        )
        return {
            (int(m[1]), int(m[2])) for name in names if (m := re.fullmatch(r"(\d+)_(\d+)", name))
        }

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
def open_store(
    folder: Path, record: dict[str, Any], chunk_size: int, force: bool, corrected: bool
) -> Iterator[Store]:
    """Lock a folder for this run. The lock dies with the process, however that ends."""
    files.make_folder(folder)
    try:
        held = filelock.FileLock(folder / ".jaxlqr-lock").acquire(timeout=0)
    except filelock.Timeout:
        raise FolderTakenError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    with held:
        yield Store(folder, record, chunk_size, force, corrected)
