"""What the user says about how a file is to be read, and the wording that asks for it."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.columns import TIME_UNITS
from latentpop.support.arguments import positive

#: Hz. Spikes cannot be sorted from a slower signal, and no amplifier is faster.
_SLOWEST, _FASTEST = 1e3, 1e6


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

    def __post_init__(self) -> None:
        if self.time_unit not in (None, *TIME_UNITS):
            raise InputError(f"time_unit must be 's', 'ms' or 'us', but got {self.time_unit!r}.")
        if self.sample_rate is not None:
            positive(self.sample_rate, "sample_rate")
            if self.time_unit:
                raise InputError("Give a time unit or a sample rate, not both.")
        for name in ("variable", "sheet", "intervals"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be a name, but got {getattr(self, name)!r}.")

    @property
    def states_unit(self) -> bool:
        """Whether the user has said what the file's times count."""
        return self.time_unit is not None or self.sample_rate is not None

    def seconds(self, times: NDArray[Any]) -> NDArray[np.float64]:
        """Times in the stated unit, or else in seconds already, as float64 seconds."""
        per_second = self.sample_rate or 10 ** TIME_UNITS[self.time_unit or "s"]
        return np.asarray(times, dtype=np.float64) / per_second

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
            where = "" if self.sample_rate else f" in {source}"
            raise InputError(
                f"The sample rate of {rate:g} Hz{where} is implausible. "
                f"State it in Hz with {flag('sample_rate')}; {usual}."
            )
        if found is None or found == rate:
            return rate, []
        return rate, [f"The stated rate of {rate:.10g} Hz replaces {found:.10g} Hz in {source}."]


def flag(name: str) -> str:
    """An option as both kinds of user write it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def counted(count: int, noun: str) -> str:
    """Such as "1 unit" and "1,200 spikes"."""
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"


def listed(names: Any, most: int = 8) -> str:
    """The first few of some names."""
    words = [str(name)[:80] for name in names]
    return ", ".join(words[:most]) + f" and {len(words) - most:,} more" * (len(words) > most)


def require(module: str, extra: str, purpose: str) -> Any:
    """An optional module, or else the command that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}. Install it with: pip install {module} "
            f'(or, in latentpop\'s folder, pip install ".[{extra}]").'
        ) from None
