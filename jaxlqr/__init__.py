"""Measure what it costs to learn to control a linear system.

The public names are listed in __init__.pyi. They load on first use, so that `jaxlqr --help` does
not wait for JAX.
"""

from typing import Any

import lazy_loader

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib import metadata

        return metadata.version(__name__)
    return _public(name)
