"""The application, and the options that several commands share.

Commands load the library on first use, so `--help` and `info` start without torch.
"""

from typing import Annotated

import typer
from typer import Option

import latentpop as lp
from latentpop.errors import InputError

Out = Annotated[str, Option(metavar="DIR", help="Folder for the result; replaces an earlier one.")]
Bin = Annotated[float | None, Option(metavar="S", help="Seconds per bin of activity.csv.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Jobs = Annotated[
    int | None, Option(metavar="N", help="Fits that run at once; by default one for each core.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run the fits on this Dask scheduler's cluster.")
]
Stimulus = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=TIMES|FILE",
        help="A known stimulus: seconds into every trial (click=0.5,0.9), or a CSV file with the "
        "columns time[,trial][,value]. May be repeated.",
    ),
]
Excitatory = Annotated[
    list[str] | None,
    Option(metavar="POP", help="A population whose output excites. May be repeated."),
]
Inhibitory = Annotated[
    list[str] | None,
    Option(metavar="POP", help="A population whose output inhibits. May be repeated."),
]
Target = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=POP",
        help="A stimulus is a current into that population alone. May be repeated.",
    ),
]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def parse_stimuli(options: list[str] | None) -> dict[str, list[float] | str] | None:
    """What the --stimulus options say, as the `stimuli` of a fit."""
    stimuli: dict[str, list[float] | str] = {}
    for option in options or ():
        name, _, timing = (part.strip() for part in option.partition("="))
        if not name or not timing or name in stimuli:
            raise InputError(
                f"--stimulus needs a name of its own and times, as in click=0.5, not {option!r}."
            )
        try:
            stimuli[name] = [float(time) for time in timing.split(",")]
        except ValueError:
            stimuli[name] = timing
    return stimuli or None


def parse_targets(options: list[str] | None) -> dict[str, list[str]] | None:
    """What the --target options say, as the `targets` of a fit."""
    targets: dict[str, list[str]] = {}
    for option in options or ():
        name, _, population = (part.strip() for part in option.partition("="))
        if not name or not population:
            raise InputError(
                f"--target needs a stimulus and a population, as in light=I, not {option!r}."
            )
        targets.setdefault(name, []).append(population)
    return targets or None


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
