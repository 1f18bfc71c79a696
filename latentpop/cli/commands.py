"""The commands. They load the library on first use, so `--help` and `info` start without torch."""

import io
import json
import warnings
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import latentpop as lp
from latentpop.cli.destinations import OUTPUTS, check_destination
from latentpop.errors import FitWarning, InputError
from latentpop.files import table_text, write_folder

if TYPE_CHECKING:
    from latentpop.api import Fit
    from latentpop.recording import Recording


class Level(StrEnum):
    micro = "micro"
    meso = "meso"


class TimeUnit(StrEnum):
    s = "s"
    ms = "ms"
    us = "us"


Spikes = Annotated[
    str,
    Argument(metavar="SPIKES", help="CSV file with the columns unit,time[,trial][,population]."),
]
Out = Annotated[str, Option(metavar="DIR", help="Folder for the result; replaces an earlier one.")]
Duration = Annotated[
    float | None,
    Option(metavar="S", help="Seconds per trial, from 0. By default, up to its last spike."),
]
Bin = Annotated[float | None, Option(metavar="S", help="Seconds per bin of activity.csv.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Unit = Annotated[
    TimeUnit | None, Option(help="Unit of the file's times, if its header does not say; else s.")
]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"latentpop {lp.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Infer the activity of hidden neural populations from a few spike trains.

    Times are in seconds, rates in Hz and potentials in mV. Start with: latentpop demo
    """


@app.command()
def demo(out: Out = "demo-results", seed: Seed = 0) -> None:
    """Fit a simulated circuit and compare with the truth."""
    folder = check_destination(out, "demo")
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
    write_folder(folder, dict(zip(OUTPUTS["demo"], contents, strict=True)))

    print(f"\n{example.compare(truth, result.activity, result.parameters)}\n")
    print(f"The fit {'converged' if result.converged else 'did not converge'}.")
    print(*result.notes, f"The figure is {folder / 'demo.png'}", sep="\n")


@app.command()
def simulate(
    model: Annotated[str, Argument(metavar="MODEL.toml", help="Model with every value known.")],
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
) -> None:
    """Simulate a circuit and record a few of its neurons."""
    folder = check_destination(out, "simulate", model)
    network = lp.Network.from_toml(model)
    result = lp.simulate(
        network, duration, level=level.value, observe=observe, trials=trials, bin=bin, seed=seed
    )
    result.save(folder)
    print(f"{result!r}\nWrote {', '.join(OUTPUTS['simulate'])} to {folder}")


@app.command()
def fit(
    spikes: Spikes,
    out: Out,
    model: Annotated[
        str | None, Option(metavar="MODEL.toml", help="Circuit whose unknowns are to be fitted.")
    ] = None,
    populations: Annotated[
        str | None,
        Option(metavar="K|auto", help="Number of populations, for a fit without a model file."),
    ] = None,
    duration: Duration = None,
    bin: Bin = None,
    min_rate: Annotated[
        float | None,
        Option(metavar="HZ", help="Rate below which units were left out of the recording."),
    ] = None,
    time_unit: Unit = None,
    seed: Seed = 0,
) -> None:
    """Fit a circuit to spikes and infer its populations' activity.

    With neither --model nor --populations, the populations are those that the file names, or one.
    """
    if model is not None and populations is not None:
        raise InputError("Give --model or --populations, not both: a model lists its populations.")
    count = _parse_populations(populations)
    folder = check_destination(out, "fit", spikes, model)
    recording = _read(spikes, duration, time_unit)
    network = None if model is None else lp.Network.from_toml(model)
    result = _fit(
        recording, network=network, populations=count, bin=bin, min_rate=min_rate, seed=seed
    )
    result.save(folder)
    print(f"{result.summary()}\n\nWrote {', '.join(OUTPUTS['fit'])} to {folder}")


@app.command()
def infer(
    fit_dir: Annotated[str, Argument(metavar="FIT_DIR", help="Folder that fit wrote.")],
    spikes: Spikes,
    out: Out,
    duration: Duration = None,
    bin: Bin = None,
    time_unit: Unit = None,
    seed: Seed = 0,
) -> None:
    """Apply a fit to new spikes of the same units."""
    folder = check_destination(out, "infer", spikes)
    recording = _read(spikes, duration, time_unit)
    activity = lp.load(fit_dir).infer(recording, bin=bin, seed=seed)
    write_folder(folder, {"activity.csv": table_text(activity)})
    print(f"{recording!r}\nWrote activity.csv to {folder}")


@app.command()
def info(
    spikes: Spikes,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    duration: Duration = None,
    time_unit: Unit = None,
) -> None:
    """Describe a spike file."""
    summary = _read(spikes, duration, time_unit).summary()
    print(json.dumps(summary) if as_json else _describe(summary))


def _read(path: str, duration: float | None, time_unit: TimeUnit | None) -> "Recording":
    return lp.read(path, duration=duration, time_unit=time_unit.value if time_unit else None)


def _fit(recording: "Recording", **options: Any) -> "Fit":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # printed afterwards, as the fit's notes
        return lp.fit(recording, **options)


def _parse_populations(text: str | None) -> int | str | None:
    if text is None or text == "auto":
        return text
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"--populations must be a whole number, 1 or more, or auto, not {text!r}.")
    return int(text)


def _describe(summary: dict[str, Any]) -> str:
    silent, last = summary["silent_units"], summary["last_spike"]
    labels = [f"{name} ({count})" for name, count in summary["populations"].items()]
    if unlabelled := summary["units"] - sum(summary["populations"].values()):
        labels.append(f"no label ({unlabelled})")
    lines = {
        "Units": f"{summary['units']:,}" + f" ({silent} silent)" * bool(silent),
        "Spikes": f"{summary['spikes']:,}",
        "Trials": f"{summary['trials']:,}",
        "Duration": f"{summary['duration']:g} s"
        + " in all" * (summary["trials"] > 1)
        + " (from the last spikes; --duration states it)" * (not summary["duration_stated"]),
        "Last spike": "none" if last is None else f"{last:g} s",
        "Rates": "{min_rate:.3g} to {max_rate:.3g} Hz, median {median_rate:.3g}".format(**summary),
        "Populations": ", ".join(labels),
    }
    return "\n".join(f"{name:<13}{value}" for name, value in lines.items())
