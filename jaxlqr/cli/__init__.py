"""The command line. Each command imports what it needs, so that --help loads no JAX."""

import os
import sys
import warnings

from jaxlqr._base.errors import InputError, ResultWarning
from jaxlqr.cli import output
from jaxlqr.cli.commands import app


def main() -> None:
    """Run a command. Bad input exits with 2, a failure of the machine with 1, Ctrl-C with 130."""
    output.prepare_streams()
    warnings.showwarning = lambda message, *_, **__: output.complain("Warning", str(message))
    warnings.simplefilter("default", ResultWarning)
    try:
        app()
    except BrokenPipeError:  # as in `jaxlqr plants | head`
        os._exit(141)
    except OSError as error:
        kept = "Finished chunks are kept: mend that, and the same command resumes."
        output.complain("Error", f"{error}. {kept if _keeps_chunks() else 'Mend that, and retry.'}")
        _leave(1)
    except InputError as error:
        output.complain("Error", str(error))
        sys.exit(2)
    except SystemExit as stop:
        if stop.code != 130:
            raise
        kept = "finished chunks are kept, and the same command resumes."
        output.complain("Interrupted", kept if _keeps_chunks() else "the command did not finish.")
        _leave(130)


def _keeps_chunks() -> bool:
    return sys.argv[1:2] == ["run"]


def _leave(code: int) -> None:
    """Exit without waiting for the chunks under way: a compiled call cannot be cancelled."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)
