"""The application, and the means to declare its commands.

Commands load the library on first use, so `--help` and `info` start without torch.
"""

import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Annotated, Any

import typer
from typer import Argument, Option

import latentpop as lp
from latentpop.errors import FitWarning, InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def option(metavar: str, help: str) -> Any:
    """Describe an option by a word for its value, such as S for seconds, and by its help."""
    return Option(metavar=metavar, help=help)


def argument(metavar: str, help: str) -> Any:
    """Describe a positional argument in the same way."""
    return Argument(metavar=metavar, help=help)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Add a command. In place of a parameter that is a dataclass, it offers that one's fields."""
    offered: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            offered += inspect.signature(groups[name]).parameters.values()
        else:
            offered.append(parameter)

    @functools.wraps(function)
    def run(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(*(given.pop(field) for field in group.__dataclass_fields__))
        function(**given)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in offered]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in offered}
    return app.command()(run)


def without_fit_warnings() -> warnings.catch_warnings:
    """Hide each FitWarning, for a result whose summary prints the same sentences."""
    return warnings.catch_warnings(action="ignore", category=FitWarning)


def parse_stimuli(texts: list[str] | None) -> dict[str, list[float] | str] | None:
    """Turn the --stimulus options into the `stimuli` of a fit."""
    stimuli: dict[str, list[float] | str] = {}
    for text in texts or ():
        name, _, timing = (part.strip() for part in text.partition("="))
        if not name or not timing or name in stimuli:
            raise InputError(
                f"Each --stimulus needs another name, and its times, as in click=0.5, not {text!r}."
            )
        try:
            stimuli[name] = [float(time) for time in timing.split(",")]
        except ValueError:
            stimuli[name] = timing
    return stimuli or None


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"latentpop {lp.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Infer the activity of hidden neural populations from a few spike trains.

    Times are in seconds, rates in Hz and potentials in mV. Start with: latentpop demo
    """
