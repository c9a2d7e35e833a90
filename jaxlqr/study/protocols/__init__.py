"""Published experiments, each as a study file that can be printed, copied and edited."""

from pathlib import Path

from jaxlqr._base.errors import unknown
from jaxlqr.study.study import Study, read_study


def names() -> list[str]:
    """Return the names of the published experiments.

    Returns:
        Names for `load` and `text`.

    Example:
        >>> protocols.names()[1]
        'bartos_uav'
    """
    return sorted(file.stem for file in Path(__file__).parent.glob("*.toml"))


def path(name: str) -> Path:
    """Return a protocol's file."""
    if name not in names():
        raise unknown("protocol", name, names())
    return Path(__file__).with_name(f"{name}.toml")


def text(name: str) -> str:
    """Return a published experiment's study file, to copy and edit.

    Args:
        name: One of `protocols.names()`.

    Returns:
        Its TOML text.

    Raises:
        InputError: If the name is unknown.

    Example:
        >>> "[plant]" in protocols.text("bartos_uav")
        True
    """
    return path(name).read_text("utf-8")


def load(name: str) -> Study:
    """Return a published experiment, ready to run.

    Args:
        name: One of `protocols.names()`.

    Returns:
        A `Study`, whose controllers are named by their kind.

    Raises:
        InputError: If the name is unknown.

    Example:
        >>> "thompson" in protocols.load("bartos_uav").controllers
        True
    """
    return read_study(path(name))
