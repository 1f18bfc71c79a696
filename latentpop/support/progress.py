"""Show how far a long computation has come, in the way that suits where it runs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from latentpop.errors import InputError

#: Takes the name of the current stage and the share of it that is done, from 0 to 1.
Progress = Callable[[str, float], None]

_NOTEBOOK_BAR_WIDTH = 30


def unreported(stage: str, share: float) -> None:
    """The progress of work that nobody watches."""


def show_progress(progress: bool | Progress | None) -> AbstractContextManager[Progress]:
    """A context that yields a reporter.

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
    if progress is not False:
        console = Console(stderr=True)
        if console.is_jupyter:
            return _notebook_bar()
        if console.is_interactive:
            return _terminal_bar(console)
    return nullcontext(_stage_lines() if progress else unreported)


@contextmanager
def _terminal_bar(console: Console) -> Iterator[Progress]:
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Bar(
        *columns, console=console, transient=True, refresh_per_second=2, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=1.0)
        # rich stops the clock for good once a task is complete, but another stage may follow.
        yield lambda stage, share: bar.update(task, description=stage, completed=min(share, 0.999))


@contextmanager
def _notebook_bar() -> Iterator[Progress]:
    """A line that overwrites itself: rich's own bar would need ipywidgets."""
    shown = ""

    def report(stage: str, share: float) -> None:
        nonlocal shown
        bar = ("#" * round(share * _NOTEBOOK_BAR_WIDTH)).ljust(_NOTEBOOK_BAR_WIDTH, ".")
        line = f"[{bar}] {share:4.0%} {stage}".ljust(len(shown))
        if line != shown:
            print(f"\r{line}", end="", flush=True)
            shown = line

    try:
        yield report
    finally:
        if shown:
            print(f"\r{' ' * len(shown)}\r", end="", flush=True)


def _stage_lines() -> Progress:
    current = None

    def report(stage: str, share: float) -> None:
        nonlocal current
        if stage != current:
            print(stage, file=sys.stderr, flush=True)
            current = stage

    return report
