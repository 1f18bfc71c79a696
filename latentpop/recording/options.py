"""What the user says about how a file is to be read, and the wording that asks for it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.tables.names import RARE_UNITS, TIME_UNITS
from latentpop.support.arguments import positive

#: A row for each spike; a train in each row, without or with its id first; a train in each column.
LAYOUTS = ("spikes", "rows", "named-rows", "columns")
#: What a list of columns, or of an array's axes, may hold. The last is a column to be skipped.
_AXES = ("unit", "time", "trial", "channel", "population", "count", "bin", "_")
#: Hz. Spikes cannot be sorted from a slower signal, and no amplifier is faster.
_SLOWEST, _FASTEST = 1e3, 1e6
_WIDEST_BIN = 10.0  # s; beyond it, the width was given in ms

Names = Iterable[str] | str | None


@dataclass(frozen=True)
class Options:
    """The arguments of `read` that a format's reader needs."""

    duration: Any = None
    time_unit: str | None = None
    sample_rate: float | None = None
    start: float | None = None
    variable: str | None = None
    sheet: str | None = None
    intervals: str | None = None
    population_label: str | None = None
    layout: str | None = None
    bin_width: float | None = None
    time_column: str | None = None
    unit_column: Names = None
    trial_column: Names = None
    ignore_column: Names = None
    by: str | None = None

    def __post_init__(self) -> None:
        if self.time_unit not in (None, *TIME_UNITS):
            raise InputError(f"time_unit must be 's', 'ms' or 'us', but got {self.time_unit!r}.")
        if self.sample_rate is not None:
            positive(self.sample_rate, "sample_rate")
            if self.time_unit:
                raise InputError("Give a time unit or a sample rate, not both.")
        names = (
            "variable",
            "sheet",
            "intervals",
            "population_label",
            "layout",
            "time_column",
            "by",
        )
        for name in names:
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be a name, but got {getattr(self, name)!r}.")
        for name in ("unit_column", "trial_column", "ignore_column"):
            if (given := getattr(self, name)) is not None and not isinstance(given, str):
                columns = tuple(as_list(given))
                if not all(isinstance(each, str) for each in columns):
                    raise InputError(f"{name} must be a name or a list of names, not {given!r}.")
                object.__setattr__(self, name, columns)
        if self.bin_width is not None and positive(self.bin_width, "bin_width") >= _WIDEST_BIN:
            raise InputError(f"Bins of {self.bin_width:g} s are too wide to fit. Give seconds.")
        if not set(self.axes) <= set(_AXES):
            raise InputError(
                f"The layout {self.layout!r} is not known. Give one of {', '.join(LAYOUTS)}, or a "
                f"list such as unit,time of these: {', '.join(_AXES)}."
            )

    @property
    def axes(self) -> list[str]:
        """What each column or axis is, if the layout is such a list."""
        if self.layout in (None, *LAYOUTS):
            return []
        return [word.strip() for word in str(self.layout).split(",")]

    @property
    def states_unit(self) -> bool:
        """Whether the user has said what the file's times count."""
        return self.time_unit is not None or self.sample_rate is not None

    @property
    def shift(self) -> int:
        """The places by which the decimal point moves left to make the times seconds."""
        return TIME_UNITS[self.time_unit or "s"]

    def seconds(self, times: NDArray[Any]) -> NDArray[np.float64]:
        """Times in the stated unit, or else in seconds already, as float64 seconds."""
        return np.asarray(times, dtype=np.float64) / (self.sample_rate or 10**self.shift)

    def with_unit(self, unit: str | None, source: str) -> "Options":
        """With the time unit that the file states for `source`, which no option may contradict."""
        if unit is None:
            return self
        if self.time_unit not in (None, unit):
            raise InputError(
                f"{source} is in {unit}, but time_unit is {self.time_unit!r}. Leave time_unit out, "
                "or correct the file."
            )
        if unit in TIME_UNITS or unit in RARE_UNITS:
            if self.sample_rate:
                raise InputError(
                    f"{source} is in {unit}, not in samples. Leave the sample rate out, or correct "
                    "the file."
                )
            if unit in TIME_UNITS:
                return replace(self, time_unit=unit)
            return replace(self, sample_rate=1 / RARE_UNITS[unit])
        if self.sample_rate:
            return self
        if not unit.startswith("bin"):
            raise InputError(
                f"{source} is in {unit}. Convert it to seconds, or give their rate in Hz as "
                f"{flag('sample_rate')}."
            )
        if self.bin_width is None:
            raise InputError(f"{source} counts bins. Give their seconds as {flag('bin_width')}.")
        return replace(self, sample_rate=1 / self.bin_width)

    def or_unit(self, unit: str) -> "Options":
        """With a format's usual unit, unless the user has stated another."""
        return self if self.states_unit else replace(self, time_unit=unit)

    def amplifier_rate(
        self, found: float | None, source: str, usual: str
    ) -> tuple[float, list[str]]:
        """The rate (Hz) of a sorter's samples, with notes; `found` is the one in `source`."""
        if self.time_unit:
            raise InputError(f"The times are sample numbers. Leave {flag('time_unit')} out.")
        rate = self.sample_rate or found
        if rate is None:
            raise InputError(
                f"The times are sample numbers, and there is no {source} that gives their rate. "
                f"State it in Hz with {flag('sample_rate')}; {usual}."
            )
        if not _SLOWEST <= rate <= _FASTEST:
            if self.sample_rate:
                raise InputError(f"The sample rate of {rate:g} Hz is implausible; {usual}.")
            raise InputError(
                f"The sample rate of {rate:g} Hz in {source} is implausible. "
                f"State it in Hz with {flag('sample_rate')}; {usual}."
            )
        if found is None or found == rate:
            return rate, []
        return rate, [f"The stated rate of {rate:.10g} Hz replaces {found:.10g} Hz in {source}."]


def as_list(given: Any) -> list[Any]:
    """Return the entries of an option that is a text with commas, a list or a single value."""
    if isinstance(given, str):
        return given.split(",")
    return list(given) if np.iterable(given) else [given]


def flag(name: str, value: str = "") -> str:
    """Spell an option both for the command line and for Python."""
    return f"--{name.replace('_', '-')}{f' {value}' * bool(value)} ({name}= in Python)"


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or refuse with the command that installs it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs {package}. Install it with: pip install {package} "
            f'(or, in latentpop\'s folder, pip install ".[{extra}]").'
        ) from None
