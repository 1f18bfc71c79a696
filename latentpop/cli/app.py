"""The application, and the options that several commands share.

Commands load the library on first use, so `--help` and `info` start without torch.
"""

from typing import Annotated

import typer
from typer import Option

import latentpop as lp

Out = Annotated[str, Option(metavar="DIR", help="Folder for the result; replaces an earlier one.")]
Bin = Annotated[float | None, Option(metavar="S", help="Seconds per bin of activity.csv.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
