"""Tell what the neurons did from what a sorter or a rig made of it.

`additions`, `copies` and `noise` find spikes that no neuron fired, and `absences` time in which
none could be heard. Each test compares the spikes with themselves, and knows no usual synchrony.
"""

from collections.abc import Callable
from typing import Any

from latentpop.errors import InputError, suggest
from latentpop.recording.options import as_list
from latentpop.recording.record import Kind, revise
from latentpop.recording.screening import absences, additions, copies, noise

#: In this order, since a tetrode's four copies of a neuron would pass for artefacts, and artefacts
#: for partial copies. Each step is named by what `keep` calls its findings.
_STEPS: tuple[tuple[str, Callable[[Any], Any]], ...] = (
    ("repeats", additions.without_repeats),
    ("copies", copies.without_whole_copies),
    ("artefacts", noise.without_noisy_units),
    ("artefacts", additions.without_artefacts),
    ("copies", copies.without_partial_copies),
    ("silences", absences.with_lost_units),
)


def screen(recording: Kind, keep: Any = None) -> Kind:
    """See `Recording.screen`."""
    kept = kinds_to_keep(keep)
    for kind, step in _STEPS:
        # Spikes that were placed at random in bins have no fine timing to go by.
        if kind not in kept and (recording.bin_width is None or kind == "silences"):
            recording = step(recording)
    return revise(recording, is_screened=True)


def kinds_to_keep(keep: Any) -> set[str]:
    """Return the kinds that `keep` names, as a list or as a text such as "copies,artefacts"."""
    known = [*dict(_STEPS), "all"]
    words = [str(word).strip().casefold() for word in as_list(keep) if word is not None]
    kinds = {word.replace("artifact", "artefact") for word in words}
    for word in sorted(kinds.difference(known)):
        raise InputError(f"There is nothing called {word!r} to keep. {suggest(word, known)}")
    return set(known) if "all" in kinds else kinds
