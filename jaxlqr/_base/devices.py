"""The devices that JAX offers, and why a GPU is not among them if one was expected."""

import contextlib
import functools
import os
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from jaxlqr._base.errors import InputError, warn

_config: Any = jax.config
_OR_THE_CPU = "To choose the CPU, set JAX_PLATFORMS=cpu."


@functools.cache
def gpu_plugins() -> list[str]:
    """Name JAX's installed plugins for GPUs, without loading them."""
    names = metadata.entry_points(group="jax_plugins").names
    return sorted(name for name in names if name.startswith(("xla_cuda", "xla_rocm")))


def visible_gpus() -> list[str] | None:
    """Return the GPUs that CUDA_VISIBLE_DEVICES names, or None if it is not set."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return None
    return [name.strip() for name in listed.split(",") if name.strip() not in ("", "-1")]


def _asked() -> tuple[str, str]:
    """Return the setting that chooses a platform and its value, or two empty words."""
    default = _config.jax_default_device
    settings = {
        "JAX_PLATFORMS": _config.jax_platforms,
        "JAX_PLATFORM_NAME": _config.values.get("jax_platform_name"),
        "JAX_DEFAULT_DEVICE": default if isinstance(default, str) else None,
    }
    return next(((name, value) for name, value in settings.items() if value), ("", ""))


def _cause() -> str:
    if not gpu_plugins():
        return (
            "JAX has no plugin for a GPU. For an NVIDIA one, run pip install '.[cuda12]' or "
            "'.[cuda13]' in the jaxlqr checkout."
        )
    return (
        f"JAX's plugin {', '.join(gpu_plugins())} did not load, or found no GPU. Read what JAX "
        "printed as it started, and check that nvidia-smi shows a GPU and a driver for that CUDA."
    )


def started() -> list[jax.Device]:
    """Start JAX, and return this process's devices. Refuse a platform that is missing."""
    default = _config.jax_default_device
    try:
        jax.local_devices(backend=default if isinstance(default, str) else None)
        return jax.local_devices()
    except (RuntimeError, AssertionError) as error:  # the latter, if JAX skipped every platform
        setting, value = _asked()
        what = f"{setting} asks for {value!r}, which is not here" if value else "JAX cannot start"
        is_gpu = not value or any(name in value for name in ("gpu", "cuda", "rocm"))
        parts = f"{what}.", _cause() * is_gpu, _OR_THE_CPU, str(error) and f"JAX says: {error}"
        raise InputError(" ".join(filter(None, parts))) from None


def fallback() -> str | None:
    """Say why this process computes on the CPU, if there are signs that a GPU was meant."""
    setting, value = _asked()
    visible = visible_gpus()
    if started()[0].platform != "cpu" or value.startswith("cpu"):
        return None
    if value:
        sign = f"{setting} is {value!r}"
    elif visible:
        sign = f"CUDA_VISIBLE_DEVICES is {','.join(visible)!r}"
    elif visible is None and gpu_plugins():
        sign = "JAX is installed for a GPU"
    elif visible is None and Path("/dev/nvidia0").exists():
        sign = "this machine has an NVIDIA GPU"
    else:
        return None
    return f"This runs on the CPU, although {sign}. {_cause()} {_OR_THE_CPU}"


def local() -> list[jax.Device]:
    """Return this process's devices, with a warning if they are a fallback."""
    if notice := fallback():
        warn(notice)
    return jax.local_devices()


def current() -> jax.Device:
    """Return the device on which this thread computes."""
    chosen = _config.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_the_cpu() -> contextlib.AbstractContextManager[Any]:
    """Within this, the thread takes no accelerator's memory, unless JAX has only accelerators."""
    has_cpu = "cpu" in (_config.jax_platforms or "cpu")
    return jax.default_device("cpu") if has_cpu else contextlib.nullcontext()


def free_memory(device: jax.Device) -> int | None:
    """Return the bytes that an accelerator still offers, or None for a CPU."""
    if device.platform == "cpu":
        return None
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", 2**32) - stats.get("bytes_in_use", 0)
