"""A compiled program as bytes, which any device of the same kind can load.

JAX's `deserialize_and_load` serves only the device that a program was compiled for. For another,
the bytes are read here, and XLA is told the new device, as it is by JAX's own persistent cache.
Whatever fails here costs only a compilation.
"""

import contextlib
import importlib
import io
import pickle
from typing import Any

import jax
import numpy as np
from jax.extend.backend import get_compile_options


def _serializer() -> Any:
    return importlib.import_module("jax.experimental.serialize_executable")


def dump(code: jax.stages.Compiled, device: jax.Device) -> bytes | None:
    """Return the bytes of a program that has just been compiled for a device, or None."""
    with contextlib.suppress(Exception):
        return pickle.dumps((device.id, *_serializer().serialize(code)))
    return None


class _Mover(pickle.Unpickler):
    """Reads what JAX's `serialize` wrote, with one device in place of the other."""

    def __init__(self, serialized: bytes, device: jax.Device) -> None:
        super().__init__(io.BytesIO(serialized))
        self._device = device

    def persistent_load(self, reference: Any) -> Any:
        device = self._device
        if reference[0] != "exec":
            return {"device": device, "client": device.client}[reference[0]]
        options = get_compile_options(1, 1, np.array([[device.id]]))
        return device.client.deserialize_executable(reference[1], [device], options)


def _moved(serialized: bytes, inputs: Any, outputs: Any, device: jax.Device) -> Any:
    unloaded, arguments, no_kwargs = _Mover(serialized, device).load()
    code: Any = jax.stages.Compiled(
        unloaded.load(), [], inputs.unflatten(arguments), outputs, no_kwargs=no_kwargs
    )
    return code if code.runtime_executable().local_devices() == [device] else None


def load(data: bytes, device: jax.Device) -> jax.stages.Compiled | None:
    """Return a program from its bytes, on a device, or None."""
    with contextlib.suppress(Exception):
        home, serialized, inputs, outputs = pickle.loads(data)
        if home != device.id:
            return _moved(serialized, inputs, outputs, device)
        return _serializer().deserialize_and_load(
            serialized, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    return None
