"""The errors and warnings that users see."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """Bad input. The message names the thing, the cause and the way out.

    Example:
        >>> jaxlqr.Plant(1, 1, 1, R=-1)
        Traceback (most recent call last):
        jaxlqr._base.errors.InputError: R is not positive definite: ...
    """


class ResultWarning(UserWarning):
    """A result is computed as asked, but is easy to misread.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jaxlqr.ResultWarning):
        ...     plant = jaxlqr.Plant(0.9, 1, 1, 1)  # within this, any such warning is an error
    """


def warn(message: str) -> None:
    """Issue a ResultWarning at the caller's line outside this package."""
    package = str(Path(__file__).parent.parent)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, ResultWarning, stacklevel=level)


def unknown(what: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a name that is not among the choices, with the nearest one."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    advice = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(by_lower.values()) or "none"
    return InputError(f"Unknown {what} {name!r}.{advice} The choices are: {listed}.")


def printable(text: str) -> str:
    """Replace control characters by their escapes, so that a name cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Put a label before any InputError, to say where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}" if label else str(error)) from None
