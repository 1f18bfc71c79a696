"""The options that several commands share."""

from dataclasses import dataclass
from typing import Annotated, Any

import latentpop as lp
from latentpop.cli.app import argument, option, parse_stimuli
from latentpop.errors import InputError

FitDir = Annotated[str, argument("FIT_DIR", "Folder that fit wrote.")]
Out = Annotated[str, option("DIR", "Folder for the result; replaces an earlier one.")]
Bin = Annotated[float | None, option("S", "Seconds per bin of the activity.")]
Seed = Annotated[int, option("N", "The same seed gives the same result.")]
Jobs = Annotated[int | None, option("N", "Fits that run at once; by default one for each core.")]
Scheduler = Annotated[str | None, option("ADDRESS", "Dask scheduler whose cluster runs the fits.")]
Condition = Annotated[
    str | None, option("NAME", "The condition to use, of a fit that has several.")
]
Reference = Annotated[
    str | None, option("NAME", "The condition to compare with; by default the first.")
]
Vary = Annotated[
    list[str] | None,
    option(
        "NAME",
        "An unknown that may differ between conditions. May be repeated. By default the couplings, "
        "the thresholds and the inputs' gains may.",
    ),
]
Preset = Annotated[str | None, option("NAME", "A named setting of a family's parameters.")]
Stimulus = Annotated[
    list[str] | None,
    option(
        "NAME=TIMES|FILE",
        "A known stimulus: seconds into every trial (click=0.5,0.9), or a CSV file with the "
        "columns time[,trial][,value]. May be repeated.",
    ),
]


@dataclass(frozen=True)
class ModelOptions:
    """These are the options that say what `fit` and `check` fit."""

    model: Annotated[
        str | None, option("MODEL.toml|culture|cortex", "Circuit to fit: a file, or a shipped one.")
    ] = None
    populations: Annotated[
        str | None, option("K|auto", "Number of populations, for a fit without a model file.")
    ] = None
    stimulus: Stimulus = None
    excitatory: Annotated[
        list[str] | None, option("POP", "A population whose output excites. May be repeated.")
    ] = None
    inhibitory: Annotated[
        list[str] | None, option("POP", "A population whose output inhibits. May be repeated.")
    ] = None
    target: Annotated[
        list[str] | None,
        option("NAME=POP", "A stimulus is a current into that population alone. May be repeated."),
    ] = None

    def arguments(self) -> dict[str, Any]:
        """Return the options as arguments of the Python calls."""
        if self.model is not None and self.populations is not None:
            raise InputError("Give --model or --populations, not both: a model lists its own.")
        return {
            "populations": _parse_populations(self.populations),
            "stimuli": parse_stimuli(self.stimulus),
            "excitatory": self.excitatory,
            "inhibitory": self.inhibitory,
            "targets": _parse_targets(self.target),
            "network": None if self.model is None else lp.Network.from_toml(self.model),
        }


def _parse_targets(texts: list[str] | None) -> dict[str, list[str]] | None:
    targets: dict[str, list[str]] = {}
    for text in texts or ():
        name, _, population = (part.strip() for part in text.partition("="))
        if not name or not population:
            raise InputError(
                f"--target needs a stimulus and a population, as in light=I, not {text!r}."
            )
        targets.setdefault(name, []).append(population)
    return targets or None


def _parse_populations(text: str | None) -> int | str | None:
    if text is None or text == "auto":
        return text
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"--populations must be a whole number, 1 or more, or auto, not {text!r}.")
    return int(text)


def open_fit(source: Any, condition: str | None) -> Any:
    """Open the fit in a folder, or one condition of it. A model has none, and stays as it is."""
    from latentpop.api.joint import load_one

    return load_one(source, condition)
