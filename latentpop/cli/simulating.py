"""`simulate`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import latentpop as lp
from latentpop.cli.app import Bin, Out, Seed, app
from latentpop.errors import InputError
from latentpop.support import outputs
from latentpop.support.files import check_folder


class Level(StrEnum):
    micro = "micro"
    meso = "meso"


@app.command()
def simulate(
    model: Annotated[
        str,
        Argument(
            metavar="MODEL.toml|FAMILY|FIT_DIR",
            help="A model with every value known, the folder of a fit, or a family: "
            "izhikevich, stochastic-2d, pulse-coupled, "
            "leaky-memory, disordered, binary or prescribed.",
        ),
    ],
    duration: Annotated[float, Option(metavar="S", help="Seconds per trial.")],
    out: Out,
    level: Annotated[
        Level | None,
        Option(help="Follow every neuron (micro, the default) or the population equation (meso)."),
    ] = None,
    observe: Annotated[
        int | None, Option(metavar="Q", help="Neurons to record per population; by default 10.")
    ] = None,
    trials: Annotated[int, Option(metavar="N", help="Independent runs of the same neurons.")] = 1,
    bin: Bin = None,
    seed: Seed = 0,
    preset: Annotated[str | None, Option(metavar="NAME", help="A family's named setting.")] = None,
    step: Annotated[
        float | None, Option(metavar="S", help="Longest step of the computation.")
    ] = None,
) -> None:
    """Simulate a circuit and record a few of its neurons.

    Given the folder of a fit, it writes new spikes of the recorded units, each with its own values.
    """
    from latentpop.api.simulate import read_model

    folder = check_folder(out, outputs.SIMULATION)
    if Path(model).expanduser().is_dir() or Path(model).name == "fit.npz":
        options = {"--level": level, "--observe": observe, "--preset": preset, "--step": step}
        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(
                f"A fit is simulated as it was fitted, with its own units, so leave out "
                f"{given[0]}. For new neurons, simulate the model.toml in its folder."
            )
        result = lp.load(model).replicate(duration, trials=trials, bin=bin, seed=seed)
    else:
        result = lp.simulate(
            read_model(model, preset),
            duration,
            level=(level or Level.micro).value,
            observe=observe,
            trials=trials,
            bin=bin,
            step=step,
            seed=seed,
        )
    result.save(folder)
    print(f"{result!r}\nWrote {', '.join(outputs.SIMULATION.names)} to {folder}")
