"""Published experiments, each as a study file that can be printed, copied and edited."""

from pathlib import Path

from jaxlqr.core.errors import unknown
from jaxlqr.study.study import Study, read_study


def names() -> list[str]:
    """Return the protocols' names."""
    return sorted(file.stem for file in Path(__file__).parent.glob("*.toml"))


def path(name: str) -> Path:
    """Return a protocol's file."""
    if name not in names():
        raise unknown("protocol", name, names())
    return Path(__file__).with_name(f"{name}.toml")


def text(name: str) -> str:
    """Return a protocol's study file."""
    return path(name).read_text("utf-8")


def load(name: str) -> Study:
    """Return a protocol as a Study. Its controllers are named by their kind."""
    return read_study(path(name))
