"""The commands `demo`, `fit`, `model` and `infer`."""

import sys
from typing import Annotated, Literal

from typer import Option

import latentpop as lp
from latentpop.cli.app import argument, command, option, parse_stimuli, without_fit_warnings
from latentpop.cli.options import Bin, FitDir, Jobs, ModelOptions, Out, Scheduler, Seed, Stimulus
from latentpop.cli.reading import Reader, Spikes, describe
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
    spikes: Spikes,
    out: Out,
    model: ModelOptions,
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
    same command is run again.
    """
    folder = check_folder(out, outputs.FIT)
    from latentpop.inference.markov.precompile import compile_ahead

    compile_ahead()
    arguments, recording = model.arguments(), read(spikes)
    print(describe(recording, with_notes=False), end="\n\n", file=sys.stderr)
    with without_fit_warnings():
        result = lp.fit(
            recording,
            **arguments,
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

    activity = Result(**unpack(fit_dir)).infer(recording, bin=bin, seed=seed, stimuli=stimuli)
    write_folder(folder, outputs.INFERENCE, {"activity.csv": table_text(activity)})
    print(f"{recording!r}\nWrote activity.csv to {folder}")
