"""The command line: a thin layer over the Python calls."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from latentpop.cli import checking, fitting, reading, simulating  # noqa: F401  # add commands
from latentpop.cli.app import app
from latentpop.errors import InputError

_COLLECT_AFTER = 100_000  # new objects


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. Only a fault of the program itself ends in a traceback."""
    if arguments is None:
        # The process is ours. Torch's many objects make every pass of the collector slow, and the
        # passes during its import and at the exit free nothing.
        gc.set_threshold(_COLLECT_AFTER)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # ids need not fit the console's encoding
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            # On Windows, a pattern of NEST's files or of ids would otherwise be expanded.
            app(args=arguments, prog_name="latentpop", windows_expand_args=False)
        except (InputError, OSError) as error:
            cause = str(error)
        except MemoryError:
            cause = "The machine ran out of memory. Use a shorter duration or fewer units."
    print(f"Error: {cause}", file=sys.stderr)
    sys.exit(1)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
