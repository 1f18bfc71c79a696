"""`compare`."""

from typing import Annotated

from typer import Argument, Option

import latentpop as lp
from latentpop.cli.app import Seed, Stimulus, app, parse_stimuli
from latentpop.cli.reading import Reader, reads_spikes
from latentpop.errors import InputError


@app.command()
@reads_spikes
def compare(
    fit_dirs: Annotated[
        list[str], Argument(metavar="FIT_DIR FIT_DIR ...", help="Folders that fit wrote.")
    ],
    read: Reader,
    spikes: Annotated[
        str | None, Option(metavar="FILE", help="New spikes of the same units, to score on.")
    ] = None,
    stimulus: Stimulus = None,
    seed: Seed = 0,
) -> None:
    """Rank fits of the same spikes, with errors on their differences.

    Without --spikes, each fit is scored on its own spikes, less its effective number of parameters.
    """
    if spikes is None and (read != Reader() or stimulus):
        raise InputError(
            "Fits bring their own spikes and stimuli. Leave out the options for those, or give new "
            "spikes with --spikes."
        )
    new = None if spikes is None else read(spikes)
    table = lp.compare(*fit_dirs, spikes=new, stimuli=parse_stimuli(stimulus), seed=seed)
    from latentpop.api.compare import UNDECIDED

    formats = {name: "{:z.4f}".format for name in table if name.startswith("bits")}
    print(table.to_string(index=False, formatters=formats, float_format="{:z.1f}".format))
    best, close = table["fit"][0], table["fit"][table["verdict"] == UNDECIDED]
    scored = "the new spikes" if spikes else "the fitted spikes, less the penalty for parameters"
    print(f"\nLog-likelihoods are in nats, of {scored}. Errors are one standard error.")
    if len(close):
        print(f"The data cannot tell {best} from {', '.join(close)}.")
    else:
        print(f"{best} is clearly the best of these.")
