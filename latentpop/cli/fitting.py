"""`demo`, `fit` and `infer`."""

import io
import sys
import warnings
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import latentpop as lp
from latentpop.cli.app import (
    Bin,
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
from latentpop.cli.reading import Reader, Spikes, describe, reads_spikes
from latentpop.errors import FitWarning, InputError
from latentpop.support import outputs
from latentpop.support.files import check_folder, write_folder
from latentpop.support.spreadsheets import table_text

if TYPE_CHECKING:
    from latentpop.api.fit import Fit
    from latentpop.recording import Recording

#: The folder, inside --out, in which a long fit keeps its progress.
_CHECKPOINTS = ".checkpoints"


class Method(StrEnum):
    particle = "particle"
    moments = "moments"
    baum_viterbi = "baum-viterbi"


@app.command()
def demo(out: Out = "demo-results", seed: Seed = 0) -> None:
    """Fit a simulated circuit and compare with the truth."""
    folder = check_folder(out, outputs.DEMO)
    from latentpop.report.plots import plot_activity
    from latentpop.validation import demo as example

    print("Simulating a circuit neuron by neuron. A first run also compiles the code.", flush=True)
    model, truth = example.read_model(), example.simulate_truth(seed)
    recording = truth.recording
    assert recording is not None
    print(f"Fitting {len(model.unknowns)} unknowns to {recording!r}.", flush=True)
    result = _fit(recording, network=model, bin=example.BIN, seed=seed)

    image = io.BytesIO()
    membership = list(truth.units["population"])
    figure = plot_activity(recording, result.activity, membership, result.bin, truth=truth.activity)
    figure.savefig(image, format="png", dpi=150)
    tables = table_text(recording.to_dataframe()), table_text(truth.activity)
    contents: list[str | bytes] = [image.getvalue(), *tables, example.MODEL.read_bytes()]
    write_folder(folder, outputs.DEMO, dict(zip(outputs.DEMO.names, contents, strict=True)))

    print(f"\n{example.compare(truth, result.activity, result.parameters)}\n")
    print(f"The fit {'converged' if result.converged else 'did not converge'}.")
    print(*result.notes, f"The figure is {folder / 'demo.png'}", sep="\n")


@app.command()
@reads_spikes
def fit(
    spikes: Spikes,
    out: Out,
    read: Reader,
    model: Annotated[
        str | None,
        Option(
            metavar="MODEL.toml|culture|cortex",
            help="Circuit whose unknowns are to be fitted: a file, or one that ships.",
        ),
    ] = None,
    populations: Annotated[
        str | None,
        Option(metavar="K|auto", help="Number of populations, for a fit without a model file."),
    ] = None,
    bin: Bin = None,
    min_rate: Annotated[
        float | None,
        Option(metavar="HZ", help="Rate below which units were left out of the recording."),
    ] = None,
    stimulus: Stimulus = None,
    excitatory: Excitatory = None,
    inhibitory: Inhibitory = None,
    target: Target = None,
    method: Annotated[
        Method | None,
        Option(
            help="How a circuit is fitted. By default its likelihood (particle), unless it "
            "has depression or the spikes reject that; then moments. baum-viterbi is the "
            "published method."
        ),
    ] = None,
    restarts: Annotated[
        int | None, Option(metavar="N", help="Searches from different starts; the best is kept.")
    ] = None,
    max_iterations: Annotated[
        int | None, Option(metavar="N", help="The most iterations of the optimiser.")
    ] = None,
    start_from: Annotated[
        str | None, Option(metavar="FIT_DIR", help="An earlier fit from which to go on.")
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    seed: Seed = 0,
) -> None:
    """Fit a circuit to spikes and infer its populations' activity.

    With neither --model nor --populations, the populations are those that the file names, or one.
    With --excitatory, --inhibitory or --target, it is fitted to its responses, for predict.
    A long fit that was interrupted resumes when the same command is run again.
    """
    if model is not None and populations is not None:
        raise InputError("Give --model or --populations, not both: a model lists its populations.")
    count, stimuli = _parse_populations(populations), parse_stimuli(stimulus)
    targets = parse_targets(target)
    folder = check_folder(out, outputs.FIT)
    recording = read(spikes)
    print(describe(recording, with_notes=False), end="\n\n", file=sys.stderr)
    network = None if model is None else lp.Network.from_toml(model)
    result = _fit(
        recording,
        network=network,
        populations=count,
        bin=bin,
        min_rate=min_rate,
        stimuli=stimuli,
        excitatory=excitatory,
        inhibitory=inhibitory,
        targets=targets,
        method=method and method.value,
        restarts=restarts,
        max_iterations=max_iterations,
        start=start_from,
        jobs=jobs,
        scheduler=scheduler,
        checkpoint=None if method is Method.baum_viterbi else folder / _CHECKPOINTS,
        seed=seed,
    )
    result.save(folder)
    written = [name for name in outputs.FIT.names if (folder / name).exists()]
    print(f"{result.summary()}\n\nWrote {', '.join(written)} to {folder}")


@app.command()
def model(
    name: Annotated[str, Argument(metavar="culture|cortex", help="A circuit that ships.")],
) -> None:
    """Print the model file of a circuit that ships, to save and edit.

    For example: latentpop model culture > my-culture.toml
    """
    from latentpop.model.files import shipped_text

    print(shipped_text(name), end="")


@app.command()
@reads_spikes
def infer(
    fit_dir: Annotated[str, Argument(metavar="FIT_DIR", help="Folder that fit wrote.")],
    spikes: Spikes,
    out: Out,
    read: Reader,
    bin: Bin = None,
    stimulus: Stimulus = None,
    seed: Seed = 0,
) -> None:
    """Apply a fit to new spikes of the same units."""
    stimuli = parse_stimuli(stimulus)
    folder = check_folder(out, outputs.INFERENCE)
    recording = read(spikes)
    activity = lp.load(fit_dir).infer(recording, bin=bin, seed=seed, stimuli=stimuli)
    write_folder(folder, outputs.INFERENCE, {"activity.csv": table_text(activity)})
    print(f"{recording!r}\nWrote activity.csv to {folder}")


def _fit(recording: "Recording", **options: Any) -> "Fit":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # printed afterwards, as the fit's notes
        return lp.fit(recording, progress=True, **options)


def _parse_populations(text: str | None) -> int | str | None:
    if text is None or text == "auto":
        return text
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"--populations must be a whole number, 1 or more, or auto, not {text!r}.")
    return int(text)
