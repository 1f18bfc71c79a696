"""How every command reads spikes, and `info`."""

import json
import sys
from dataclasses import asdict, dataclass
from typing import Annotated, Literal

from typer import Option

import latentpop as lp
from latentpop.cli.app import argument, command, option

SPIKE_FILES = (
    "A table with the columns unit,time[,trial][,population], a sorter's folder, or a file of NWB, "
    "MATLAB, NumPy, a simulator or a recording system."
)
Spikes = Annotated[str, argument("SPIKES", SPIKE_FILES)]


@dataclass(frozen=True)
class Reader:
    """These options say how to read spikes, and are named as the arguments of `read`."""

    duration: Annotated[
        float | None, option("S", "Seconds per trial, from 0. By default, up to its last spike.")
    ] = None
    time_unit: Annotated[
        Literal["s", "ms", "us"] | None, Option(help="Unit of times, if the file does not say.")
    ] = None
    sample_rate: Annotated[float | None, option("HZ", "For times that count samples.")] = None
    units: Annotated[str | None, option("IDS", "Units to keep, such as 3,7,10-20 or A1_*.")] = None
    quality: Annotated[
        str | None,
        option("LABELS", "Sorter's labels to keep (good,mua), or all. By default, all but noise."),
    ] = None
    trials: Annotated[str | None, option("IDS", "Trials of the file to keep, such as 0-49.")] = None
    trial_table: Annotated[
        str | None, option("FILE", "The trials' labels: a table trial,... or start,stop,...")
    ] = None
    where: Annotated[
        list[str] | None,
        option("LABEL=VALUES", "Trials to keep, as in state=awake. May be repeated."),
    ] = None
    start: Annotated[float | None, option("S", "Keep from this time on the file's clock.")] = None
    stop: Annotated[float | None, option("S", "Keep up to this time.")] = None
    exclude: Annotated[
        str | None, option("S-S[,S-S...]", "Times to leave out, such as a pause.")
    ] = None
    observed: Annotated[
        str | None, option("FILE", "When units were observed: a table unit,start,stop[,trial].")
    ] = None
    keep: Annotated[
        str | None,
        option("KINDS", "What not to screen out: repeats, copies, artefacts, silences or all."),
    ] = None
    population_label: Annotated[
        str | None, option("NAME", "Label that names populations, such as location.")
    ] = None
    intervals: Annotated[
        str | None, option("NAME", "NWB table that gives the trials, or none.")
    ] = None
    variable: Annotated[
        str | None, option("NAME", "Where the spikes are in a MATLAB, NumPy or NWB file.")
    ] = None
    sheet: Annotated[str | None, option("NAME", "Excel sheet with the spikes.")] = None
    layout: Annotated[
        str | None,
        option(
            "KIND|LIST",
            "How the file is laid out: spikes, rows, named-rows or columns; or what each column "
            "or axis holds, as in unit,time.",
        ),
    ] = None
    bin_width: Annotated[float | None, option("S", "Seconds per bin, for a file of counts.")] = None
    time_column: Annotated[str | None, option("NAME", "Column of times.")] = None
    unit_column: Annotated[
        str | None, option("NAMES", "Column of units, or several to be joined.")
    ] = None
    trial_column: Annotated[
        str | None, option("NAMES", "Column of trials, or several to be joined.")
    ] = None
    ignore_column: Annotated[str | None, option("NAMES", "Columns to ignore.")] = None

    def __call__(self, path: str, *, by: str | None = None, quiet: bool = False) -> "lp.Recording":
        """Read a recording. Unless `quiet`, its notes go to standard error."""
        recording = lp.read(path, **asdict(self), by=by)
        for note in () if quiet else recording.notes:
            print(f"Note: {note}", file=sys.stderr)
        return recording


@command
def info(
    spikes: Spikes,
    read: Reader,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Describe a spike file, and what reading it leaves out."""
    recording = read(spikes, quiet=True)
    print(json.dumps(recording.summary()) if as_json else describe(recording))


def describe(recording: "lp.Recording", *, with_notes: bool = True) -> str:
    """Return the text that `info` prints."""
    summary, kinds = recording.summary(), list(recording.labels)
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
        + " (up to the last spike; give --duration if it is longer)"
        * (not summary["duration_stated"]),
        "Start": f"{summary['start']:.10g} s on the file's clock" if "start" in summary else "",
        "Last spike": "none" if last is None else f"{last:.10g} s",
        "Rates": "{min_rate:.3g} to {max_rate:.3g} Hz, median {median_rate:.3g}".format(**summary),
        "Populations": ", ".join(labels),
        "Quality": ", ".join(f"{name} ({n})" for name, n in summary.get("quality", {}).items()),
        "Labels": ", ".join(kind for kind in kinds if kind != "quality"),
        "Trial labels": ", ".join(recording.trial_labels),
    }
    rows = [*lines.items(), *(("Note", note) for note in recording.notes if with_notes)]
    return "\n".join(f"{name:<13}{value}" for name, value in rows if value)
