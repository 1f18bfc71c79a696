"""The largest inputs that are accepted, and the checks that come before anything is allocated."""

from latentpop.errors import InputError
from latentpop.support.memory import check_memory

#: Bytes of a file that is read whole: text, a workbook, or a variable of a MATLAB v5 file.
FILE_BYTES = 4 * 10**9
#: Spike times pack a few tens of times at best, so a file that unpacks further holds none.
EXPANSION, ALWAYS_EXPANDED_BYTES = 200, 64 * 10**6
#: Bytes of the small files beside the spikes, such as params.py, and of a model file.
SMALL_FILE_BYTES = 32 * 10**6
SPIKES = 10**9
UNITS = 10**6
TRIALS = 10**6
#: Conditions of one fit.
CONDITIONS = 16
#: Seconds of all trials together.
DURATION = 100 * 86_400.0
#: Populations, shared inputs, stimuli, and adaptation traces of one population, in a model.
MODEL_PARTS = 1000
#: States of the shared input that switches, and recovery traces of one population.
STATES, RECOVERY_TRACES = 64, 16

_BYTES_PER_SPIKE = 80  # while a recording is sorted


def check_size(size: int, most: int, what: str = "The file") -> None:
    """Refuse `size` bytes if they are more than `most`."""
    if size > most:
        raise InputError(
            f"{what} has {size / 1e6:,.0f} MB, and the limit is {most / 1e6:,.0f} MB. "
            "Check that it is the right file, or save a part of it."
        )


def check_expansion(expanded: int, stored: int) -> None:
    """Refuse a file of `stored` bytes that unpacks to at least `expanded` bytes."""
    most = min(FILE_BYTES, max(ALWAYS_EXPANDED_BYTES, EXPANSION * stored))
    if expanded > most:
        raise InputError(
            f"The file expands to more than {most / 1e6:,.0f} MB, the limit for one of its size. "
            "Check that it is the right file, or save the spikes alone and uncompressed."
        )


def check_count(count: int, most: int, things: str) -> None:
    """Refuse more than `most` things."""
    if count > most:
        raise InputError(
            f"There are {count:,} {things}, and the limit is {most:,}. "
            "Check that it is the right file, or save a part of it."
        )


def check_spikes(count: int) -> None:
    """Refuse more spikes than the limit, or than this machine can hold."""
    check_count(count, SPIKES, "spikes")
    check_memory(_BYTES_PER_SPIKE * count, f"Reading {count:,} spikes", "Save a part of the file.")
