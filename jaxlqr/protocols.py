"""Published experiments, as studies."""

from jaxlqr.study.protocols import load, names, text

__all__ = ["load", "names", "text"]
