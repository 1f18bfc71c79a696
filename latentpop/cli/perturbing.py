"""`perturb`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import latentpop as lp
from latentpop.cli.app import Out, Seed, app
from latentpop.cli.simulating import Level
from latentpop.errors import FitWarning
from latentpop.support import outputs
from latentpop.support.files import check_folder


def _seconds(text: str) -> Any:
    return Option(metavar="S", help=text)


@app.command()
def perturb(
    circuit: Annotated[
        str,
        Argument(
            metavar="MODEL.toml|FIT_DIR",
            help="A model with every value known, or a fit, whose posterior the trials sample.",
        ),
    ],
    target: Annotated[
        list[str], Option(metavar="POPULATION", help="Who gets the input; may be repeated.")
    ],
    amplitude: Annotated[
        list[float], Option(metavar="MV", help="Strength of the input; may be repeated.")
    ],
    out: Out,
    duration: Annotated[float | None, _seconds("Length of a pulse; without it, a step.")] = None,
    at: Annotated[float, _seconds("Onset in the trial; with --when, the earliest.")] = 0.5,
    when: Annotated[
        str | None,
        Option(metavar="TEXT", help='Begin when the rates (Hz) meet this, as in "E1 - E2 > 10".'),
    ] = None,
    window: Annotated[
        float | None, _seconds("Span of the rates in --when; 0.1 by default.")
    ] = None,
    wait: Annotated[float | None, _seconds("Longest wait for --when; 10 by default.")] = None,
    before: Annotated[float | None, _seconds("Time kept before the onset; 0.2 by default.")] = None,
    after: Annotated[float, _seconds("Time kept from the onset.")] = 1.0,
    trials: Annotated[int, Option(metavar="N", help="Independent runs.")] = 100,
    level: Annotated[
        Level, Option(help="Follow the population equation (meso) or every neuron (micro).")
    ] = Level.meso,
    bin: Annotated[float | None, _seconds("Width of the bins; 0.01 by default.")] = None,
    step: Annotated[float | None, _seconds("Longest step of the computation.")] = None,
    seed: Seed = 0,
) -> None:
    """Predict the response to a pulse or a step of input."""
    folder = check_folder(out, outputs.RESPONSE)
    is_fit = Path(circuit).expanduser().is_dir()
    source = lp.load(circuit) if is_fit else lp.Network.from_toml(circuit)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # the summary has them
        response = lp.perturb(
            source,
            target,
            amplitude,
            duration=duration,
            at=at,
            when=when,
            window=window,
            wait=wait,
            before=before,
            after=after,
            trials=trials,
            level=level.value,
            bin=bin,
            step=step,
            seed=seed,
        )
    response.save(folder)
    print(f"{response.summary()}\n\nWrote {', '.join(outputs.RESPONSE.names)} to {folder}")
