"""`validate` and `check`."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import latentpop as lp
from latentpop.cli.app import (
    Excitatory,
    Inhibitory,
    Jobs,
    Out,
    Scheduler,
    Seed,
    Stimulus,
    Target,
    app,
    parse_stimuli,
    parse_targets,
)
from latentpop.cli.fitting import _parse_populations
from latentpop.cli.reading import Reader, reads_spikes
from latentpop.errors import FitWarning, InputError
from latentpop.support import outputs
from latentpop.support.files import check_folder


@app.command()
def validate(
    source: Annotated[
        str, Argument(metavar="MODEL.toml|FIT_DIR|FAMILY", help="Where the truth comes from.")
    ],
    out: Annotated[
        str, Option(metavar="DIR", help="Folder for the result; finished fits in it are reused.")
    ],
    observe: Annotated[
        list[str] | None,
        Option(metavar="Q[,Q...]", help="Units per population; by default a fit's own, or 10."),
    ] = None,
    duration: Annotated[
        list[str] | None,
        Option(metavar="S[,S...]", help="Seconds per trial; by default a fit's own, or 10."),
    ] = None,
    trials: Annotated[
        list[str] | None,
        Option(metavar="N[,N...]", help="Number of trials; by default a fit's own, or 1."),
    ] = None,
    repeats: Annotated[int, Option(metavar="N", help="Recordings of each size.")] = 5,
    truth: Annotated[
        str | None,
        Option(
            metavar="TRUE.toml|NAME=X,...",
            help="True values of a model's unknowns; by default drawn from their ranges.",
        ),
    ] = None,
    preset: Annotated[str | None, Option(metavar="NAME", help="A family's preset.")] = None,
    target: Annotated[float, Option(metavar="R", help="The r that the advice aims for.")] = 0.8,
    bin: Annotated[float | None, Option(metavar="S", help="Seconds per bin of the scores.")] = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit simulated recordings, and compare with their truth.

    Give several unit counts or durations to learn how much you need to record. After an
    interruption, the same command resumes.
    """
    sizes: dict[str, Any] = {
        "observe": _numbers(observe, int, "--observe"),
        "duration": _numbers(duration, float, "--duration"),
        "trials": _numbers(trials, int, "--trials"),
    }
    folder = check_folder(out, outputs.VALIDATION)
    from latentpop.api.simulate import read_model

    with warnings.catch_warnings(action="ignore", category=FitWarning):  # printed as notes
        result = lp.validate(
            source if preset is None else read_model(source, preset),
            **sizes,
            repeats=repeats,
            truth=None if truth is None else _read_truth(truth),
            target=target,
            bin=bin,
            seed=seed,
            out=folder,
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
    print(f"{result.summary()}\n\nWrote {', '.join(outputs.VALIDATION.names)} to {folder}")


@app.command()
@reads_spikes
def check(
    source: Annotated[
        str,
        Argument(metavar="SPIKES|FIT_DIR", help="Spikes, or a fit whose spikes and model count."),
    ],
    out: Out,
    read: Reader,
    model: Annotated[
        str | None, Option(metavar="MODEL.toml", help="Circuit to test, as for fit.")
    ] = None,
    populations: Annotated[
        str | None, Option(metavar="K|auto", help="Populations of the default model, as for fit.")
    ] = None,
    stimulus: Stimulus = None,
    excitatory: Excitatory = None,
    inhibitory: Inhibitory = None,
    target: Target = None,
    hold_out: Annotated[
        list[str] | None,
        Option(
            metavar="TRIAL[,TRIAL...]",
            help="Predict all trials that had the same stimuli as these, from the other trials.",
        ),
    ] = None,
    folds: Annotated[int, Option(metavar="N", help="Parts of the recording; one fit each.")] = 3,
    bin: Annotated[float, Option(metavar="S", help="Seconds per bin of the scores.")] = 0.02,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Test a model on real spikes that its fit never saw."""
    if model is not None and populations is not None:
        raise InputError("Give --model or --populations, not both: a model lists its populations.")
    count: Any = _parse_populations(populations)
    from latentpop.results.storage import holds_fit

    held = [word.strip() for text in hold_out or () for word in text.split(",")] or None
    stimuli = parse_stimuli(stimulus)
    folder = check_folder(out, outputs.PREDICTION if held else outputs.CHECK)
    is_fit, options = (
        holds_fit(source),
        (model, populations, stimulus, excitatory, inhibitory, target),
    )
    if is_fit and (read != Reader() or any(options)):
        raise InputError(
            f"{source} holds a fit, which brings its own spikes and model. Leave out the options "
            "for those, or give the spike file."
        )
    spikes = source if is_fit else read(source)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # printed below
        result = lp.check(
            spikes,
            network=None if model is None else lp.Network.from_toml(model),
            populations=count,
            stimuli=stimuli,
            excitatory=excitatory,
            inhibitory=inhibitory,
            targets=parse_targets(target),
            hold_out=held,
            folds=folds,
            bin=bin,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
    result.save(folder)
    written = "activity.csv and the files prediction*" if held else ", ".join(outputs.CHECK.names)
    print(f"{result.summary()}\n\nWrote {written} to {folder}")


def _numbers(texts: list[str] | None, kind: Callable[[str], Any], option: str) -> list | None:
    try:
        return [kind(word) for text in texts for word in text.split(",")] if texts else None
    except ValueError:
        raise InputError(
            f"{option} takes {'whole ' * (kind is int)}numbers with commas between them, such as "
            f"3,10, not {','.join(texts or ())!r}."
        ) from None


def _read_truth(text: str) -> "lp.Network | dict[str, float]":
    if "=" not in text or Path(text).expanduser().is_file():
        return lp.Network.from_toml(text)
    try:
        pairs = [(name.strip(), float(x)) for name, x in (p.split("=") for p in text.split(","))]
    except ValueError:
        pairs = []
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError(
            "--truth takes a model file, or each name once with its value, such as "
            f"J_E=10,I.threshold=3.7, not {text!r}."
        )
    return dict(pairs)
