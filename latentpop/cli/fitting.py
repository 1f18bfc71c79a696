"""The commands `demo`, `fit`, `study`, `model`, `infer` and `export`."""

import sys
from dataclasses import asdict
from typing import Annotated, Literal

from typer import Option

import latentpop as lp
from latentpop.cli.app import argument, command, option, parse_stimuli, without_fit_warnings
from latentpop.cli.options import (
    Bin,
    Condition,
    FitDir,
    Jobs,
    ModelOptions,
    Out,
    Reference,
    Scheduler,
    Seed,
    Stimulus,
    Vary,
    open_fit,
)
from latentpop.cli.reading import SPIKE_FILES, Reader, Spikes, describe
from latentpop.support import outputs
from latentpop.support.files import check_folder, write_folder
from latentpop.support.spreadsheets import table_text


@command
def demo(out: Out = "demo-results", seed: Seed = 0) -> None:
    """Fit a simulated circuit and compare with the truth."""
    folder = check_folder(out, outputs.DEMO)
    from latentpop.api.results import save_files
    from latentpop.report.plots import plot_activity
    from latentpop.validation import demo as example

    print("Simulating a circuit neuron by neuron. A first run also compiles the code.", flush=True)
    model, truth = example.read_model(), example.simulate_truth(seed)
    recording = truth.recording
    assert recording is not None
    print(f"Fitting {len(model.unknowns)} unknowns to {recording!r}.", flush=True)
    with without_fit_warnings():
        result = lp.fit(recording, network=model, bin=example.BIN, seed=seed, progress=True)

    membership = list(truth.units["population"])
    figure = plot_activity(recording, result.activity, membership, result.bin, truth=truth.activity)
    contents = figure, recording.to_dataframe(), truth.activity, example.MODEL.read_bytes()
    save_files(folder, outputs.DEMO, contents)

    print(f"\n{example.compare(truth, result.activity, result.parameters)}\n")
    print(f"The fit {'converged' if result.converged else 'did not converge'}.")
    print(*result.notes, f"The figure is {folder / 'demo.png'}", sep="\n")


@command
def fit(
    *,
    spikes: Annotated[
        list[str],
        argument("SPIKES...", f"{SPIKE_FILES} Several are conditions of one preparation."),
    ],
    out: Out,
    model: ModelOptions,
    by: Annotated[str | None, option("LABEL", "Label of the trials that gives conditions.")] = None,
    reference: Reference = None,
    vary: Vary = None,
    bin: Bin = None,
    min_rate: Annotated[
        float | None, option("HZ", "Rate below which units were left out of the recording.")
    ] = None,
    method: Annotated[
        Literal["particle", "moments", "baum-viterbi"] | None,
        Option(
            help="How a circuit is fitted. By default that is by its likelihood (particle), or by "
            "moments if it has synaptic depression or the first fit describes the spikes badly. "
            "baum-viterbi is the published method."
        ),
    ] = None,
    restarts: Annotated[int | None, option("N", "Starts to try; the best fit is kept.")] = None,
    max_iterations: Annotated[int | None, option("N", "Most iterations of the optimiser.")] = None,
    start_from: Annotated[str | None, option("FIT_DIR", "An earlier fit to go on from.")] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    read: Reader,
) -> None:
    """Fit a circuit to spikes and infer its populations' activity.

    With neither --model nor --populations, the populations are those that the file names, or one.
    With --excitatory, --inhibitory or --target, the circuit is fitted to its responses to the
    stimuli, and the command predict can use it. A long fit that was interrupted resumes when the
    same command is run again. With several files or --by, one fit covers all conditions, and
    contrasts.csv says what changed.
    """
    folder = check_folder(out, outputs.FIT)
    from latentpop.inference.markov.precompile import compile_ahead

    compile_ahead()
    from latentpop.inference.conditions import names_of_files

    arguments, recordings = model.arguments(), {}
    for name, path in zip(names_of_files(spikes), spikes, strict=True):
        print(f"{name}\n" * (len(spikes) > 1), end="", file=sys.stderr)
        recordings[name] = recording = read(path, by=by)
        print(describe(recording, with_notes=False), end="\n\n", file=sys.stderr)
    with without_fit_warnings():
        result = lp.fit(
            recordings if len(spikes) > 1 else recording,
            **arguments,
            by=by,
            reference=reference,
            vary=vary,
            bin=bin,
            min_rate=min_rate,
            method=method,
            restarts=restarts,
            max_iterations=max_iterations,
            start=start_from,
            jobs=jobs,
            scheduler=scheduler,
            # The published method cannot resume, so it refuses a folder for its progress.
            checkpoint=None if method == "baum-viterbi" else folder / ".checkpoints",
            seed=seed,
            progress=True,
        )
    result.save(folder)
    written = [name for name in outputs.FIT.names if (folder / name).exists()]
    print(f"{result.summary()}\n\nWrote {', '.join(written)} to {folder}")


@command
def study(
    *,
    table: Annotated[
        str, argument("STUDY.csv", "A table preparation,condition,path[,duration][,well].")
    ],
    out: Annotated[str, option("DIR", "Folder for the result; finished fits in it are reused.")],
    model: ModelOptions,
    reference: Reference = None,
    vary: Vary = None,
    bin: Bin = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    read: Reader,
) -> None:
    """Fit every preparation of a study, and pool what changed between their conditions.

    Paths count from the table's folder, and each well of a plate is a preparation. A preparation
    that fails is reported and left out. After an interruption, the same command resumes.
    """
    folder = check_folder(out, outputs.STUDY)
    with without_fit_warnings():
        result = lp.study(
            table,
            folder,
            **model.arguments(),
            reference=reference,
            vary=vary,
            bin=bin,
            reading=asdict(read),
            jobs=jobs,
            scheduler=scheduler,
            seed=seed,
            progress=True,
        )
    print(f"{result.summary()}\n\nWrote {', '.join(outputs.STUDY.names)} and the fits to {folder}")


@command
def model(name: Annotated[str, argument("culture|cortex", "A circuit that ships.")]) -> None:
    """Print the model file of a circuit that ships with latentpop, to save and edit.

    For example: latentpop model culture > my-culture.toml
    """
    from latentpop.model.files import shipped_text

    print(shipped_text(name), end="")


@command
def infer(
    *,
    fit_dir: FitDir,
    spikes: Spikes,
    out: Out,
    condition: Condition = None,
    bin: Bin = None,
    stimulus: Stimulus = None,
    seed: Seed = 0,
    read: Reader,
) -> None:
    """Apply a fit to new spikes of the same units."""
    stimuli = parse_stimuli(stimulus)
    folder = check_folder(out, outputs.INFERENCE)
    recording = read(spikes)
    # A `Fit` would also load the simulators and the reports.
    from latentpop.results.record import Result
    from latentpop.results.storage import unpack

    fields = unpack(fit_dir)
    is_plain = "_parts" not in fields and condition is None
    fitted = Result(**fields) if is_plain else open_fit(fit_dir, condition)
    activity = fitted.infer(recording, bin=bin, seed=seed, stimuli=stimuli)
    write_folder(folder, outputs.INFERENCE, {"activity.csv": table_text(activity)})
    print(f"{recording!r}\nWrote activity.csv to {folder}")


@command
def export(
    fit_dir: FitDir, file: Annotated[str, argument("FILE.nwb", "The file to write.")]
) -> None:
    """Write a fit's activity, trials and tables as an NWB file."""
    lp.load(fit_dir).to_nwb(file)
    print(f"Wrote {file}")
