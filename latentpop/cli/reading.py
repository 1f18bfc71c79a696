"""How every command reads spikes, and `info`."""

import functools
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass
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
    Argument(metavar="SPIKES", help="CSV file with the columns unit,time[,trial][,population]."),
]
Duration = Annotated[
    float | None,
    Option(metavar="S", help="Seconds per trial, from 0. By default, up to its last spike."),
]
Unit = Annotated[
    TimeUnit | None, Option(help="Unit of the file's times, if its header does not say; else s.")
]


@dataclass(frozen=True)
class Reader:
    """The options that say how to read a spike file."""

    duration: Duration = None
    time_unit: Unit = None

    def __call__(self, path: str) -> "Recording":
        unit = self.time_unit.value if self.time_unit else None
        return lp.read(path, duration=self.duration, time_unit=unit)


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
    """Describe a spike file."""
    summary = read(spikes).summary()
    print(json.dumps(summary) if as_json else _describe(summary))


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
