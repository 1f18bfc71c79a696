"""`predict`."""

import warnings
from typing import Annotated

from typer import Argument, Option

import latentpop as lp
from latentpop.cli.app import Bin, Out, Seed, Stimulus, app, parse_stimuli
from latentpop.errors import FitWarning, InputError
from latentpop.support import outputs
from latentpop.support.files import check_folder


@app.command()
def predict(
    fit_dir: Annotated[str, Argument(metavar="FIT_DIR", help="Folder that fit wrote.")],
    duration: Annotated[float, Option(metavar="S", help="Seconds per trial.")],
    out: Out,
    stimulus: Stimulus = None,
    spikes: Annotated[
        str | None,
        Option(metavar="FILE", help="Spikes of that experiment, to lay over it and score it."),
    ] = None,
    trials: Annotated[
        int | None, Option(metavar="N", help="Single trials to keep of each, beside the mean.")
    ] = None,
    bin: Bin = None,
    seed: Seed = 0,
) -> None:
    """Predict the response to a new protocol of the fitted stimuli."""
    if (stimuli := parse_stimuli(stimulus)) is None:
        raise InputError("Give the new protocol, as in --stimulus light=new.csv.")
    folder = check_folder(out, outputs.PREDICTION)
    fit = lp.load(fit_dir)
    recording = None if spikes is None else lp.read(spikes, duration=duration)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # the summary has them
        prediction = fit.predict(
            stimuli, duration, spikes=recording, trials=trials, bin=bin, seed=seed
        )
    prediction.save(folder)
    print(f"{prediction.summary()}\n\nWrote activity.csv and the files prediction* to {folder}")
