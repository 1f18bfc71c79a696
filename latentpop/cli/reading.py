"""How every command reads spikes, and `info`."""

import functools
import inspect
import json
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import latentpop as lp
from latentpop.cli.app import app

if TYPE_CHECKING:
    from latentpop.recording import Recording


class TimeUnit(StrEnum):
    s = "s"
    ms = "ms"
    us = "us"


Spikes = Annotated[
    str,
    Argument(
        metavar="SPIKES",
        help="A table with the columns unit,time[,trial][,population], a sorter's folder, or a "
        "file of NWB, MATLAB, NumPy, a simulator or a recording system.",
    ),
]
Duration = Annotated[
    float | None,
    Option(metavar="S", help="Seconds per trial, from 0. By default, up to its last spike."),
]
Unit = Annotated[
    TimeUnit | None, Option(help="Unit of the file's times, if the file does not say.")
]


@dataclass(frozen=True)
class Reader:
    """The options that say how to read spikes, named as the arguments of `read`."""

    duration: Duration = None
    time_unit: Unit = None
    sample_rate: Annotated[
        float | None, Option(metavar="HZ", help="Rate of times that are sample numbers.")
    ] = None
    units: Annotated[
        str | None, Option(metavar="IDS", help="Units to keep, such as 3,7,10-20 or A1_*.")
    ] = None
    quality: Annotated[
        str | None,
        Option(metavar="LABELS", help="Such as good, good,mua or all. By default, all but noise."),
    ] = None
    trials: Annotated[
        str | None, Option(metavar="IDS", help="Trials of the file to keep, such as 0-49.")
    ] = None
    start: Annotated[
        float | None, Option(metavar="S", help="Keep from this time on the file's clock.")
    ] = None
    stop: Annotated[float | None, Option(metavar="S", help="Keep up to this time.")] = None
    exclude: Annotated[
        str | None, Option(metavar="S-S[,S-S...]", help="Stretches to leave out, such as a pause.")
    ] = None
    observed: Annotated[
        str | None,
        Option(metavar="FILE", help="When units were observed: a table unit,start,stop[,trial]."),
    ] = None
    keep: Annotated[
        str | None,
        Option(metavar="KINDS", help="Keep repeats, copies, artefacts, units' silences, or all."),
    ] = None
    population_label: Annotated[
        str | None, Option(metavar="NAME", help="Label that names populations, such as location.")
    ] = None
    intervals: Annotated[
        str | None, Option(metavar="NAME", help="NWB table that gives the trials, or none.")
    ] = None
    variable: Annotated[
        str | None,
        Option(metavar="NAME", help="Where the spikes are in a MATLAB, NumPy or NWB file."),
    ] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="Excel sheet with the spikes.")] = None
    layout: Annotated[
        str | None,
        Option(
            metavar="KIND|LIST",
            help="spikes, rows, named-rows or columns; or each column or axis, as in unit,time.",
        ),
    ] = None
    bin_width: Annotated[
        float | None, Option(metavar="S", help="Seconds per bin, for a file of counts.")
    ] = None
    time_column: Annotated[str | None, Option(metavar="NAME", help="Column of times.")] = None
    unit_column: Annotated[
        str | None, Option(metavar="NAMES", help="Column of units, or several to be joined.")
    ] = None
    trial_column: Annotated[
        str | None, Option(metavar="NAMES", help="Column of trials, or several to be joined.")
    ] = None
    ignore_column: Annotated[
        str | None, Option(metavar="NAMES", help="Columns that tell neither unit nor trial.")
    ] = None

    def __call__(self, path: str, *, quiet: bool = False) -> "Recording":
        """The recording. Unless `quiet`, its notes go to standard error."""
        unit = self.time_unit.value if self.time_unit else None
        options: dict[str, Any] = asdict(self) | {"time_unit": unit}
        recording = lp.read(path, **options)
        for note in () if quiet else recording.notes:
            print(f"Note: {note}", file=sys.stderr)
        return recording


def reads_spikes(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of `Reader` as options, in place of a command's parameter `read`."""
    own, shared = (inspect.signature(part).parameters for part in (command, Reader))
    offered = [p for p in (*own.values(), *shared.values()) if p.name != "read"]

    @functools.wraps(command)
    def run(**options: Any) -> None:
        read = Reader(**{name: options.pop(name) for name in shared})
        command(read=read, **options)

    run.__signature__ = inspect.Signature(offered)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in offered}
    return run


@app.command()
@reads_spikes
def info(
    spikes: Spikes,
    read: Reader,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Describe a spike file, and what reading it leaves out."""
    recording = read(spikes, quiet=True)
    print(json.dumps(recording.summary()) if as_json else describe(recording))


def describe(recording: "Recording", *, with_notes: bool = True) -> str:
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
        + " (from the last spikes; --duration states it)" * (not summary["duration_stated"]),
        "Start": f"{summary['start']:.10g} s on the file's clock" if "start" in summary else "",
        "Last spike": "none" if last is None else f"{last:.10g} s",
        "Rates": "{min_rate:.3g} to {max_rate:.3g} Hz, median {median_rate:.3g}".format(**summary),
        "Populations": ", ".join(labels),
        "Quality": ", ".join(f"{name} ({n})" for name, n in summary.get("quality", {}).items()),
        "Labels": ", ".join(kind for kind in kinds if kind != "quality"),
    }
    rows = [*lines.items(), *(("Note", note) for note in recording.notes if with_notes)]
    return "\n".join(f"{name:<13}{value}" for name, value in rows if value)
