"""The commands `validate`, `check`, `compare` and `reproduce`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

import latentpop as lp
from latentpop.cli.app import argument, command, option, parse_stimuli, without_fit_warnings
from latentpop.cli.options import (
    Condition,
    Jobs,
    ModelOptions,
    Out,
    Preset,
    Scheduler,
    Seed,
    Stimulus,
    open_fit,
)
from latentpop.cli.reading import Reader
from latentpop.errors import InputError, suggest
from latentpop.support import outputs
from latentpop.support.arguments import check_seed, whole
from latentpop.support.files import check_folder
from latentpop.validation.papers.catalogue import EXPERIMENTS, load_experiment


@command
def validate(
    source: Annotated[str, argument("MODEL.toml|FIT_DIR|FAMILY", "Where the truth comes from.")],
    out: Annotated[str, option("DIR", "Folder for the result; finished fits in it are reused.")],
    observe: Annotated[
        list[str] | None, option("Q[,Q...]", "Units per population; by default a fit's own, or 10.")
    ] = None,
    duration: Annotated[
        list[str] | None, option("S[,S...]", "Seconds per trial; by default a fit's own, or 10.")
    ] = None,
    trials: Annotated[
        list[str] | None, option("N[,N...]", "Number of trials; by default a fit's own, or 1.")
    ] = None,
    repeats: Annotated[int, option("N", "Recordings of each size.")] = 5,
    truth: Annotated[
        str | None,
        option(
            "TRUE.toml|NAME=X,...",
            "True values of a model's unknowns; by default drawn from their ranges.",
        ),
    ] = None,
    level: Annotated[
        str, option("micro|meso", "Simulate each neuron, or the equation that is fitted.")
    ] = "micro",
    preset: Preset = None,
    condition: Condition = None,
    target: Annotated[float, option("R", "Correlation with the true activity to aim for.")] = 0.8,
    bin: Annotated[float | None, option("S", "Seconds per bin of the scores.")] = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit simulated recordings, and compare with their truth.

    Give several unit counts or durations to learn how much you need to record. After an
    interruption, the same command resumes.
    """
    folder = check_folder(out, outputs.VALIDATION)
    from latentpop.api.simulate import read_model
    from latentpop.results.storage import holds_fit

    is_fit = preset is None and holds_fit(source)
    origin = open_fit(source if is_fit else read_model(source, preset), condition)
    with without_fit_warnings():
        result = lp.validate(
            origin,
            observe=_numbers(observe, int, "--observe"),
            duration=_numbers(duration, float, "--duration"),
            trials=_numbers(trials, int, "--trials"),
            repeats=repeats,
            truth=None if truth is None else _read_truth(truth),
            level=level,
            target=target,
            bin=bin,
            seed=seed,
            out=folder,
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
    print(f"{result.summary()}\n\nWrote {', '.join(outputs.VALIDATION.names)} to {folder}")


@command
def check(
    *,
    source: Annotated[
        str, argument("SPIKES|FIT_DIR", "Spikes, or a fit whose spikes and model are to be used.")
    ],
    out: Out,
    model: ModelOptions,
    hold_out: Annotated[
        list[str] | None,
        option("TRIAL[,TRIAL...]", "Leave out and predict all trials with these trials' stimuli."),
    ] = None,
    folds: Annotated[int, option("N", "Parts of the recording; one fit each.")] = 3,
    bin: Annotated[float, option("S", "Seconds per bin of the scores.")] = 0.02,
    condition: Condition = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    read: Reader,
) -> None:
    """Test a model on real spikes that its fit never saw."""
    from latentpop.results.storage import holds_fit

    held = [word.strip() for text in hold_out or () for word in text.split(",")] or None
    folder = check_folder(out, outputs.PREDICTION if held else outputs.CHECK)
    if (is_fit := holds_fit(source)) and (read != Reader() or model != ModelOptions()):
        raise InputError(
            f"{source} holds a fit, which brings its own spikes and model. Leave out the options "
            "for those, or give the spike file."
        )
    arguments, spikes = model.arguments(), open_fit(source if is_fit else read(source), condition)
    with without_fit_warnings():
        result = lp.check(
            spikes,
            **arguments,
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


@command
def compare(
    *,
    fit_dirs: Annotated[list[str], argument("FIT_DIR FIT_DIR ...", "Folders that fit wrote.")],
    spikes: Annotated[
        str | None, option("FILE", "New spikes of the same units, to score on.")
    ] = None,
    stimulus: Stimulus = None,
    seed: Seed = 0,
    read: Reader,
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
    formats = {name: "{:z.4f}".format for name in table if name.startswith("bits")}
    print(table.to_string(index=False, formatters=formats, float_format="{:z.1f}".format))
    best, close = table["fit"][0], table["fit"][table["verdict"] == "cannot tell"]
    scored = "the new spikes" if spikes else "the fitted spikes, less the penalty for parameters"
    print(f"\nLog-likelihoods are in nats, of {scored}. Errors are one standard error.")
    if len(close):
        print(f"The data cannot tell {best} from {', '.join(close)}.")
    else:
        print(f"{best} is clearly the best of these.")


@command
def reproduce(
    name: Annotated[str | None, argument("[NAME]", "The experiment; omit it for a list.")] = None,
    out: Annotated[str | None, option("DIR", "Folder for the figure and the table.")] = None,
    repeats: Annotated[
        int | None, option("N", "Fits, trials or runs; by default as in the list.")
    ] = None,
    method: Annotated[
        Literal["default", "baum-viterbi"],
        Option(help="How to fit; baum-viterbi is the paper's way."),
    ] = "default",
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Repeat an experiment of the source papers, and draw its figure."""
    if name is None:
        for listed, about in EXPERIMENTS.items():
            print(f"{listed:16} {about.question} ({about.repeats} {about.repeated})")
        return
    if name not in EXPERIMENTS:
        raise InputError(f"There is no experiment {name!r}. {suggest(name, EXPERIMENTS)}")
    experiment = EXPERIMENTS[name]
    if out is None:
        raise InputError(f"Say where the result goes: latentpop reproduce {name} --out DIR")
    size = whole(experiment.repeats if repeats is None else repeats, "--repeats", 1)
    output = outputs.Output("a reproduction", (f"reproduce-{name}.png", f"reproduce-{name}.csv"))
    folder = check_folder(out, output)
    import numpy as np

    from latentpop.api.results import save_files
    from latentpop.report.validation_plots import plot_panels
    from latentpop.support.processes import check_workers
    from latentpop.support.progress import show_progress
    from latentpop.validation.papers.bench import Bench

    check_workers(jobs, scheduler)
    random = np.random.default_rng(check_seed(seed))
    fit = lp.fit if method == "default" else None
    with show_progress(True) as report:
        bench = Bench(size, random, report, lp.perturb, fit, jobs, scheduler)
        outcome = load_experiment(name)(bench)

    table = outcome.table()
    save_files(folder, output, [plot_panels(experiment.question, outcome.panels), table])
    print(f"{experiment.question}; {experiment.repeated}: {size}\n")
    print(table.replace("", "-").to_string(index=False), end="\n\n")
    print(*outcome.notes, f"Wrote {', '.join(output.names)} to {folder}", sep="\n")


def _numbers(texts: list[str] | None, kind: Callable[[str], Any], name: str) -> list | None:
    try:
        return [kind(word) for text in texts for word in text.split(",")] if texts else None
    except ValueError:
        raise InputError(
            f"{name} takes {'whole ' * (kind is int)}numbers with commas between them, such as "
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
