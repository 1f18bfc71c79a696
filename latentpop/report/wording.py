"""The colours, numbers and phrases that the page and the plots share."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from latentpop.model.stimuli import Timing
from latentpop.support.wording import counted

#: The palette of Okabe and Ito, which colour-blind readers can tell apart, and two darker tones.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5D3A9B", "#6B5B3E")
_STATISTICS = {
    "rate": "Rate of a unit (Hz)",
    "rate_spread": "Spread of the units' rates (CV)",
    "shared_fluctuations": "Shared fluctuations (relative variance in 100 ms)",
    "time_scale": "Time scale of the shared fluctuations (s)",
    "bursts_per_minute": "Bursts per minute",
    "burst_length": "Length of a burst (s)",
    "burst_interval": "Time from one burst's onset to the next (s)",
    "interval_cv": "Coefficient of variation of the time between bursts",
    "silence_share": "Share of the time in silences of 100 ms or more",
    "fano_factor": "Fano factor of the summed spikes in 100 ms",
}


def statistic_title(name: str) -> str:
    """Put the name of a statistic into words.

    >>> statistic_title("V1.rate")
    'V1: Rate of a unit (Hz)'
    """
    population, _, own = name.rpartition(".")
    return f"{population}: " * bool(population) + _STATISTICS[own]


def colors_of(populations: Iterable[str]) -> dict[str, str]:
    """Give each population its colour, the same in every figure."""
    return {name: COLORS[index % len(COLORS)] for index, name in enumerate(populations)}


def number(value: float, digits: int = 3) -> str:
    """Write a number with this many significant digits.

    >>> [number(value) for value in (0.020961, 12345.6, 999.7, 0.0, math.nan)]
    ['0.021', '12,346', '1,000', '0', 'n/a']
    """
    if not math.isfinite(value):
        return "n/a"
    if 10**digits - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}".replace("-", "\N{MINUS SIGN}")


def with_interval(estimate: float, lower: float, upper: float, fewest: int = 3) -> tuple[str, str]:
    """Write an estimate and its interval, with `fewest` digits or enough to tell the ends apart.

    >>> with_interval(20.012, 20.004, 20.021), with_interval(2.0, 2.0, 2.0)
    (('20.01', '20 to 20.02'), ('2', ''))
    """
    if not lower < upper:
        return number(estimate, fewest), ""
    digits = next((d for d in range(fewest, 8) if number(lower, d) != number(upper, d)), 8)
    return number(estimate, digits), f"{number(lower, digits)} to {number(upper, digits)}"


def shortened(name: object, most: int) -> str:
    """Put a name on one line, cut in the middle, since ids tend to differ at their ends.

    >>> shortened("shank2_cluster_114", 10)
    'shan…r_114'
    """
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) <= most:
        return text
    return f"{text[: (most - 1) // 2]}…{text[-(most // 2) :]}"


def describe_stimuli(timings: Mapping[str, Timing], duration: float) -> str:
    """Say what the stimuli do in the first `duration` seconds.

    >>> describe_stimuli({"light": Timing(np.array([0, 0.008]), np.array([1, 0]), False)}, 1)
    'light: a pulse of 8 ms, up to 1'
    """
    waveforms = {name: _waveform(timing, duration) for name, timing in timings.items()}
    said = [f"{name}: {text}" for name, text in waveforms.items() if text]
    return "; ".join(said) or "no stimulus"


def _waveform(timing: Timing, duration: float) -> str:
    times, values = timing.times.clip(0, duration), timing.values
    ends = times if timing.is_events else np.append(times, duration)[1:]
    is_on = (values != 0) & (timing.times < duration) & (timing.is_events | (ends > times))
    if not is_on.any():
        return ""
    times, ends, values = times[is_on], ends[is_on], values[is_on]
    length, count = _time(ends[-1] - times[0]), 1 + int((times[1:] > ends[:-1]).sum())
    onset = f" at {_time(times[0])}" * bool(times[0] > 0)
    if timing.is_events:
        return counted(len(times), "event") + f" within {length}" * (count > 1) + onset
    shape = f"{count} pulses within {length}"
    if count == 1:
        shape = f"a {'varying signal' if np.ptp(values) else 'pulse'} of {length}"
    peak = values[abs(values).argmax()]
    return f"{shape}{onset}, {'up' if peak > 0 else 'down'} to {number(peak)}"


def _time(seconds: float) -> str:
    return f"{number(1000 * seconds)} ms" if seconds < 1 else f"{number(seconds)} s"
