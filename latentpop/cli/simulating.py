"""The commands `simulate`, `perturb` and `predict`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

import latentpop as lp
from latentpop.cli.app import argument, command, option, parse_stimuli, without_fit_warnings
from latentpop.cli.options import Bin, Condition, FitDir, Out, Preset, Seed, Stimulus, open_fit
from latentpop.errors import InputError
from latentpop.support import outputs
from latentpop.support.files import check_folder

Level = Literal["micro", "meso"]
Step = Annotated[float | None, option("S", "Longest step of the computation.")]
Duration = Annotated[float, option("S", "Seconds per trial.")]


@command
def simulate(
    model: Annotated[
        str,
        argument(
            "MODEL.toml|FAMILY|FIT_DIR",
            "A model with every value known, the folder of a fit, or a family: izhikevich, "
            "stochastic-2d, pulse-coupled, leaky-memory, disordered, binary or prescribed.",
        ),
    ],
    duration: Duration,
    out: Out,
    level: Annotated[
        Level | None,
        Option(help="Follow every neuron (micro, the default) or the population equation (meso)."),
    ] = None,
    observe: Annotated[
        int | None, option("Q", "Neurons to record per population; by default 10.")
    ] = None,
    trials: Annotated[int, option("N", "Independent runs of the same neurons.")] = 1,
    bin: Bin = None,
    seed: Seed = 0,
    condition: Condition = None,
    preset: Preset = None,
    step: Step = None,
) -> None:
    """Simulate a circuit and record a few of its neurons.

    Given the folder of a fit, it writes new spikes of the recorded units, each with its own values.
    """
    from latentpop.api.simulate import read_model

    folder = check_folder(out, outputs.SIMULATION)
    shared: dict[str, Any] = {"duration": duration, "trials": trials, "bin": bin, "seed": seed}
    if Path(model).expanduser().is_dir() or Path(model).name == "fit.npz":
        options = {"--level": level, "--observe": observe, "--preset": preset, "--step": step}
        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(
                "A fit is simulated as it was fitted, with its own units, so leave out "
                f"{given[0]}. For new neurons, simulate the model.toml in its folder."
            )
        result = open_fit(model, condition).replicate(**shared)
    else:
        network = open_fit(read_model(model, preset), condition)
        result = lp.simulate(network, level=level or "micro", observe=observe, step=step, **shared)
    result.save(folder)
    print(f"{result!r}\nWrote {', '.join(outputs.SIMULATION.names)} to {folder}")


@command
def perturb(
    circuit: Annotated[
        str,
        argument(
            "MODEL.toml|FIT_DIR",
            "A model with every value known, or a fit, whose posterior the trials sample.",
        ),
    ],
    target: Annotated[list[str], option("POPULATION", "Gets the input; may be repeated.")],
    amplitude: Annotated[list[float], option("MV", "Strength of the input; may be repeated.")],
    out: Out,
    duration: Annotated[float | None, option("S", "Length of a pulse; without it, a step.")] = None,
    at: Annotated[float, option("S", "Onset in the trial, or the earliest one with --when.")] = 0.5,
    when: Annotated[
        str | None, option("TEXT", 'Begin when the rates (Hz) meet this, as in "E1 - E2 > 10".')
    ] = None,
    window: Annotated[
        float | None, option("S", "Time over which --when averages the rates; 0.1 by default.")
    ] = None,
    wait: Annotated[float | None, option("S", "Longest wait for --when; 10 by default.")] = None,
    before: Annotated[
        float | None, option("S", "Time kept before the onset; 0.2 by default.")
    ] = None,
    after: Annotated[float, option("S", "Time kept from the onset.")] = 1.0,
    trials: Annotated[int, option("N", "Independent runs.")] = 100,
    level: Annotated[
        Level, Option(help="Follow the population equation (meso) or every neuron (micro).")
    ] = "meso",
    bin: Bin = None,
    step: Step = None,
    condition: Condition = None,
    seed: Seed = 0,
) -> None:
    """Predict the response to a pulse or a step of input."""
    folder = check_folder(out, outputs.RESPONSE)
    is_fit = Path(circuit).expanduser().is_dir()
    source = open_fit(circuit if is_fit else lp.Network.from_toml(circuit), condition)
    with without_fit_warnings():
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
            level=level,
            bin=bin,
            step=step,
            seed=seed,
        )
    response.save(folder)
    print(f"{response.summary()}\n\nWrote {', '.join(outputs.RESPONSE.names)} to {folder}")


@command
def predict(
    fit_dir: FitDir,
    duration: Duration,
    out: Out,
    stimulus: Stimulus = None,
    spikes: Annotated[
        str | None, option("FILE", "Recorded spikes, to plot and score the prediction against.")
    ] = None,
    trials: Annotated[int | None, option("N", "Single trials to keep beside each mean.")] = None,
    bin: Bin = None,
    condition: Condition = None,
    seed: Seed = 0,
) -> None:
    """Predict the response to a new protocol of the fitted stimuli."""
    if (stimuli := parse_stimuli(stimulus)) is None:
        raise InputError("Give the new protocol, as in --stimulus light=new.csv.")
    folder = check_folder(out, outputs.PREDICTION)
    fit = open_fit(fit_dir, condition)
    recording = None if spikes is None else lp.read(spikes, duration=duration)
    with without_fit_warnings():
        prediction = fit.predict(
            stimuli, duration, spikes=recording, trials=trials, bin=bin, seed=seed
        )
    prediction.save(folder)
    print(f"{prediction.summary()}\n\nWrote activity.csv and the files prediction* to {folder}")
