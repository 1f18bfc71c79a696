"""`simulate`."""

from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

import latentpop as lp
from latentpop.cli.app import Bin, Out, Seed, app
from latentpop.cli.destinations import OUTPUTS, check_destination


class Level(StrEnum):
    micro = "micro"
    meso = "meso"


@app.command()
def simulate(
    model: Annotated[
        str,
        Argument(
            metavar="MODEL.toml|FAMILY",
            help="A model with every value known, or a family: "
            "izhikevich, stochastic-2d, pulse-coupled, "
            "leaky-memory, disordered, binary or prescribed.",
        ),
    ],
    duration: Annotated[float, Option(metavar="S", help="Seconds per trial.")],
    out: Out,
    level: Annotated[
        Level, Option(help="Follow every neuron (micro) or the population equation (meso).")
    ] = Level.micro,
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
    """Simulate a circuit and record a few of its neurons."""
    from latentpop.api.simulate import read_model

    folder = check_destination(out, "simulate", model)
    network = read_model(model, preset)
    result = lp.simulate(
        network,
        duration,
        level=level.value,
        observe=observe,
        trials=trials,
        bin=bin,
        step=step,
        seed=seed,
    )
    result.save(folder)
    print(f"{result!r}\nWrote {', '.join(OUTPUTS['simulate'])} to {folder}")
