"""Compiled programs, kept between processes. Whatever is wrong here costs only time.

An entry is named by a digest of the program and of all that its machine code depends on, and
begins with a format mark and a checksum. It is executable, so a folder that another user could
write to is not used.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import uuid
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

_MARK, _SUFFIX = b"jaxlqr-program 1\n", ".program"
_MOST_BYTES = 2**30


def _folder() -> Path | None:
    """Return the folder in use. Where JAX's own cache is set up or turned off, that decides."""
    asked, config = os.environ.get("JAXLQR_CACHE"), jax.config.values
    if asked is not None and asked.strip().lower() in ("", "0", "off", "false", "no"):
        return None
    if config["jax_compilation_cache_dir"] or not config["jax_enable_compilation_cache"]:
        return None
    folder = Path(
        asked or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxlqr")
    )
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    if hasattr(os, "getuid"):
        status = folder.stat()
        return folder if status.st_uid in (0, os.getuid()) and not status.st_mode & 0o002 else None
    return folder


@functools.cache
def _machine() -> str:
    features = platform.processor()
    with contextlib.suppress(OSError):
        found = re.findall(
            r"(?m)^(?:flags|Features|model name).*", Path("/proc/cpuinfo").read_text()
        )
        features = " ".join(sorted(set(found)))
    return f"{jax.__version__} {jaxlib.__version__} {platform.machine()} {features}"


def name(text: str, device: Any) -> str:
    """Return the name of a program's entry."""
    where = device.id, device.device_kind, device.client.platform_version
    key = _machine(), where, os.environ.get("XLA_FLAGS"), text
    return hashlib.sha256(repr(key).encode()).hexdigest()


def _seal(entry: str, data: bytes) -> bytes:
    return _MARK + hashlib.sha256(entry.encode() + data).digest() + data


def read(entry: str, device: Any) -> Any:
    """Return a kept program, or None."""
    with contextlib.suppress(Exception):
        if folder := _folder():
            stored = (folder / (entry + _SUFFIX)).read_bytes()
            if stored == _seal(entry, data := stored[len(_MARK) + 32 :]):
                code, inputs, outputs = pickle.loads(data)
                return serialize_executable.deserialize_and_load(
                    code, inputs, outputs, backend=device.client, execution_devices=[device]
                )
    return None


@functools.cache
def _trim(folder: Path) -> None:
    """Once in a process, drop the oldest entries beyond the limit."""
    entries = sorted(
        ((p.stat(), p) for p in folder.glob(f"*{_SUFFIX}")), key=lambda e: -e[0].st_mtime
    )
    total = 0
    for status, path in entries:
        if (total := total + status.st_size) > _MOST_BYTES:
            path.unlink()


def write(entry: str, program: Any) -> None:
    """Keep a program, if that can be done."""
    with contextlib.suppress(Exception):
        if folder := _folder():
            scratch = folder / (uuid.uuid4().hex + _SUFFIX)
            scratch.write_bytes(_seal(entry, pickle.dumps(serialize_executable.serialize(program))))
            scratch.replace(folder / (entry + _SUFFIX))
            _trim(folder)
