"""Show how far a long computation has come, in the way that suits where it runs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from tqdm import tqdm

from latentpop.errors import InputError

#: Takes the name of the current stage and the share of it that is done, from 0 to 1.
Progress = Callable[[str, float], None]


def unreported(stage: str, share: float) -> None:
    """Ignore the progress of work that nobody watches."""


def show_progress(progress: bool | Progress | None) -> AbstractContextManager[Progress]:
    """Return a context that yields a reporter.

    Args:
        progress: None shows a bar on a terminal or in a notebook, and nothing elsewhere. True
            also writes a line per stage to a redirected standard error. False shows nothing. A
            callable gets the reports instead.
    """
    if callable(progress):
        return nullcontext(progress)
    if progress is not None and not isinstance(progress, bool):
        raise InputError(
            f"progress must be True, False, None or a function of (stage, share), not {progress!r}."
        )
    if progress is not False and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        return _bar()
    return nullcontext(_stage_lines() if progress else unreported)


class _Bar(tqdm):
    monitor_interval = 0  # tqdm would otherwise leave a thread running


@contextmanager
def _bar() -> Iterator[Progress]:
    """Show one line that overwrites itself, and erase it at the end."""
    layout = "{percentage:3.0f}% |{bar:30}| {elapsed} {desc}"
    with _Bar(total=1.0, bar_format=layout, leave=False, dynamic_ncols=True, miniters=0) as bar:

        def report(stage: str, share: float) -> None:
            bar.n = share
            bar.set_description_str(stage, refresh=stage != bar.desc)
            bar.update(0)  # draws it, at most ten times a second

        yield report


def _stage_lines() -> Progress:
    current = None

    def report(stage: str, share: float) -> None:
        nonlocal current
        if stage != current:
            print(stage, file=sys.stderr, flush=True)
            current = stage

    return report
