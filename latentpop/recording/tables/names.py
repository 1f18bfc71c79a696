"""What a column or variable holds, to judge by its name, and the time unit that the name states."""

import re
import unicodedata
from typing import Literal, NamedTuple

#: A `site` holds other neurons than any other site, while one neuron may be seen on several
#: `channel`s. A `repeat` has a clock of its own, and a `condition` may have. An `id` names the
#: units only where nothing else does. `harmless` columns cannot say who fired, or when.
Role = Literal[
    "time", "duration", "count", "value",
    "unit", "id", "template", "channel", "site", "population",
    "trial", "repeat", "condition",
    "quality", "label", "harmless", "unfamiliar",
]  # fmt: skip
#: The roles that can name the units, the best first.
NAMING: tuple[Role, ...] = ("unit", "id", "template", "channel", "site")

TIME_UNITS = {"s": 0, "ms": 3, "us": 6}
"""The power of ten by which each unit is smaller than a second."""
#: Seconds in each of the rarer units that a header may state. Any other needs a sample rate.
RARE_UNITS = {"ns": 1e-9, "nanosecond": 1e-9, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
RARE_UNITS |= {f"{word}s": seconds for word, seconds in RARE_UNITS.items() if len(word) > 2}

_UNIT_WORDS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[uμ]s|[uμ]secs?|microseconds?",
}
_OTHER_UNIT_WORDS = "|".join([*RARE_UNITS, "samples?|ticks?|frames?|bins?|steps?"])
_TIMES: dict[Role, str] = {
    "time": "(spike|spk|event)?(t|ts|times?|timestamps?)|bin(start|cent(er|re)|time)s?",
    "duration": "(trial)?durations?|triallength",
}
_NUMBERED = "(s|ids?|index|indices|indexes|idx|ind|numbers?|nums?|no|nr|names?|labels?|raw)?"
_REMARK = "notes?|comments?|remarks?"
_SORTED = "(spike|spk)?"
_NAMES: dict[Role, str] = {
    "unit": f"{_SORTED}(unit|neuron|neurone|cluster|clu|cell|sender|node){_NUMBERED}",
    "id": f"{_SORTED}(g?ids?|labels?|(sort)?codes?|class|classes)|i",
    "template": f"{_SORTED}template{_NUMBERED}",
    "channel": f"{_SORTED}(channel|chan|ch|electrode|elec){_NUMBERED}",
    "site": "(probe|shank|tetrode|tet|tt|stereotrode|(electrode|channel)group|array|mea|well|plate"
    f"|culture|animal|subject|mouse|rat|monkey){_NUMBERED}",
    "population": f"(population|pop){_NUMBERED}",
    "trial": f"{_SORTED}(trial|sweep){_NUMBERED}",
    "repeat": f"(repetition|repeat|rep|segment|seg|episode|presentation|run|block){_NUMBERED}",
    "condition": f"(condition|cond|stimulus|stim|session|epoch|trialtype){_NUMBERED}",
    "count": "(n|num)?(spike|spk)s?(count)?s?|counts?",
    "quality": "(unit|cluster|sorting)?quality|ks[0-9]?label|phy(label|annotation|group)",
    "label": "(brain)?(location|area|region|structure)|layer|(cell|neuron|unit)type|hemisphere",
    "harmless": "(spike|peak|max|min|maximum|minimum)?(amp|amplitude|depth|width|height|energy|peak"
    "|valley|voltage|snr|isi|pc|feature|waveform|wf)(s|[0-9]+|[uμmp]v|[uμ]m|ms)?|[xyz]|" + _REMARK,
}
#: NeuroExplorer and Plexon list these beside the neurons, and in the same form.
MARKER = re.compile(
    r"(sweep.?|rec.?)?(start|stop)(.?stop)?|allfile|strobed.*|keyboard.*|(event|evt|trigger).*",
    re.IGNORECASE,
)


class Meaning(NamedTuple):
    role: Role
    time_unit: str | None = None


def words_of(name: str) -> list[str]:
    # NFKC makes the micro sign a Greek mu.
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name[:200]).casefold())


def is_named(name: str, wanted: str) -> bool:
    """Whether these are one name, apart from case, spaces and punctuation."""
    return name.strip() == wanted.strip() or "".join(words_of(name)) == (
        "".join(words_of(wanted)) or None
    )


def is_remark(name: str) -> bool:
    return bool(re.fullmatch(_REMARK, "".join(words_of(name))))


def recognise(name: str) -> Meaning:
    """
    >>> recognise("Spike time (µs)")
    Meaning(role='time', time_unit='us')
    """
    words = words_of(name)
    joined = "".join(words)
    for role, pattern in _TIMES.items():
        # "time_s" states a unit, but "times" does not.
        if re.fullmatch(pattern, joined) and words[-1] != "s":
            return Meaning(role)
        for unit, spellings in _UNIT_WORDS.items():
            if re.fullmatch(f"({pattern})(in)?({spellings})", joined):
                return Meaning(role, unit)
        if re.fullmatch(f"({pattern})(in)?", "".join(words[:-1])) and unit_in(name):
            return Meaning(role, unit_in(name))
    if re.fullmatch("(spike)?sample(index|idx|number)|spikesamples?|samples", joined):
        return Meaning("time", "samples")
    if re.fullmatch("(time)?bin(s|index|idx|number|id)?", joined):
        return Meaning("time", "bins")
    if name.strip().casefold() == "st":
        return Meaning("time")
    roles = (role for role, pattern in _NAMES.items() if re.fullmatch(pattern, joined))
    return Meaning(next(roles, "unfamiliar"))


def unit_in(name: str) -> str | None:
    """The time unit that ends a name of several words, such as "sig001a [ms]"."""
    words = words_of(name)
    if len(words) < 2:
        return None
    if re.fullmatch(_OTHER_UNIT_WORDS, words[-1]):
        return words[-1]
    return next((u for u, forms in _UNIT_WORDS.items() if re.fullmatch(forms, words[-1])), None)
