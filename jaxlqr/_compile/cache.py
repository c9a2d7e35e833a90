"""Compiled programs, kept between processes. Whatever is wrong here costs only time.

An entry is named by a digest of the program and of all that its machine code depends on, and
begins with a format mark and a checksum. It is executable, so a folder that another user could
write to is not used.

JAX's own persistent cache is not the default, because it can only be turned on for the whole
process, and because it serves an entry without checking it. docs/methods/performance.md
compares the two.
"""

import contextlib
import enum
import functools
import hashlib
import os
import platform
import re
import sys
import uuid
from pathlib import Path
from typing import Any

import jax
import jaxlib

_MARK = b"jaxlqr-program 3\n"
_SUFFIX = ".program"
_MOST_BYTES = 2**30  # of all entries. Beyond that the oldest go.
_FLAG_VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS"


def _folder() -> Path | None:
    """Return the folder in use. Where JAX's own cache is set up or turned off, that decides."""
    asked = os.environ.get("JAXLQR_CACHE")
    config = jax.config.values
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


def _settings() -> list[Any]:
    """Return every setting of JAX and flag of XLA. Any of them might change the machine code."""
    plain = str | int | float | enum.Enum | None
    config = [item for item in sorted(jax.config.values.items()) if isinstance(item[1], plain)]
    flags = [argument for argument in sys.argv if argument.startswith("--xla")]
    return [config, flags, [os.environ.get(variable) for variable in _FLAG_VARIABLES]]


def name(text: str, device: jax.Device) -> str:
    """Return the name of a program's entry. It covers all that JAX's own key does on a GPU."""
    client = device.client
    devices = [(other.id, other.device_kind) for other in client.devices()]
    where = client.platform, client.platform_version, devices, device.device_kind
    key = _MARK, _machine(), where, _settings(), text
    return hashlib.sha256(repr(key).encode()).hexdigest()


def _seal(entry: str, data: bytes) -> bytes:
    return _MARK + hashlib.sha256(entry.encode() + data).digest() + data


def read(entry: str) -> bytes | None:
    """Return a kept program, or None."""
    with contextlib.suppress(Exception):
        folder = _folder()
        if folder:
            stored = (folder / (entry + _SUFFIX)).read_bytes()
            data = stored[len(_MARK) + 32 :]
            if stored == _seal(entry, data):
                return data
    return None


@functools.cache
def _trim(folder: Path) -> None:
    """Once in a process, drop the oldest entries beyond the limit."""
    entries = sorted(
        ((p.stat(), p) for p in folder.glob(f"*{_SUFFIX}")), key=lambda e: -e[0].st_mtime
    )
    total = 0
    for status, path in entries:
        total = total + status.st_size
        if total > _MOST_BYTES:
            path.unlink()


def write(entry: str, data: bytes) -> None:
    """Keep a program, if that can be done."""
    with contextlib.suppress(Exception):
        folder = _folder()
        if folder:
            scratch = folder / (uuid.uuid4().hex + _SUFFIX)
            try:
                scratch.write_bytes(_seal(entry, data))
                scratch.replace(folder / (entry + _SUFFIX))
            finally:
                scratch.unlink(missing_ok=True)
            _trim(folder)
