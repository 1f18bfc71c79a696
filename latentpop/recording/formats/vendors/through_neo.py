"""The files of NeuroExplorer, Blackrock and Spike2, whose channels neo reads.

The reader is chosen by the file's first bytes. neo's own choice would include its pickles.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.formats.vendors.sorting import UNSORTED, Sorting
from latentpop.recording.options import require
from latentpop.support import limits
from latentpop.support.wording import listed

#: Spike2's kinds of channel: sorted waveforms, and events at a falling or a rising edge.
_WAVE_MARK, _EDGES = 6, (2, 3)
#: Seconds that hold all of a Spike2 file. Without a range, neo keeps only what its signals cover.
_ALWAYS = (0.0, 1e9)
#: How Plexon's programs name a channel's unsorted spikes in a NeuroExplorer file.
_UNSORTED_NAME = re.compile(r".*[0-9][iU](_wf)?")


def read(path: Path, vendor: str) -> Sorting:
    """The neurons among the channels that neo finds."""
    rawio = require("neo.rawio", "neo", f"Reading a {vendor} file")
    choose = {"NeuroExplorer": _of_neuroexplorer, "Blackrock": _of_blackrock, "Spike2": _of_spike2}
    try:
        with warnings.catch_warnings(action="ignore"):
            reader = getattr(rawio, f"{vendor}RawIO")(filename=str(path))
            reader.parse_header()
            return choose[vendor](reader)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # neo's parsers raise whatever a bad byte leads to
        raise InputError(
            f"neo cannot read this {vendor} file ({error}). It may be damaged, or of a version "
            "that neo does not know. Export the spikes as text."
        ) from None


def _sorting(reader: Any, trains: dict[int, NDArray[np.float64]], classes: list[int]) -> Sorting:
    """Name the `trains`, given by their place among the spike channels, and list the rest."""
    header, segments = reader.header, range(reader.segment_count(0))
    chosen = header["spike_channels"][list(trains)]
    spans = np.array(
        [(reader.segment_t_start(0, s), reader.segment_t_stop(0, s)) for s in segments]
    )
    if (spans[1:, 0] < spans[:-1, 1] - 1e-3).any():
        raise InputError(
            "The file's clock starts again in each segment. Load it with neo, and use "
            "Recording.from_neo, which makes them trials."
        )
    others = [
        *np.delete(header["spike_channels"]["name"], list(trains)),
        *header["event_channels"]["name"],
        *header["signal_channels"]["name"],
    ]
    names = ids.first_distinct([chosen["name"], chosen["id"]], "unit")
    recorded = spans.astype(np.float64) if len(spans) > 1 else np.zeros((0, 2))
    return Sorting(names, [*trains.values()], classes, recorded, [*dict.fromkeys(map(str, others))])


def _train(reader: Any, place: int, *span: float) -> NDArray[np.float64]:
    """The seconds of a spike channel, in all segments or within one `span`."""
    segments = range(1 if span else reader.segment_count(0))
    limits.check_spikes(sum(reader.spike_count(0, segment, place) for segment in segments))
    stamps = [reader.get_spike_timestamps(0, segment, place, *span) for segment in segments]
    return reader.rescale_spike_timestamp(np.concatenate(stamps), "float64")


def _of_neuroexplorer(reader: Any) -> Sorting:
    """A neuron is listed again as its waveforms, NAME_wf, and their mean, NAME_template."""
    channels = reader.header["spike_channels"]
    neurons = set(channels["name"][channels["wf_units"] == ""])
    names = {
        place: name
        for place, name in enumerate(channels["name"])
        if name in neurons
        or not (name.removesuffix("_wf") in neurons or name.endswith("_template"))
    }
    classes = [UNSORTED if _UNSORTED_NAME.fullmatch(name) else 1 for name in names.values()]
    return _sorting(reader, {place: _train(reader, place) for place in names}, classes)


def _of_blackrock(reader: Any) -> Sorting:
    """Each channel is named for its electrode and its class, as in ch3#255."""
    classes = [int(name.rpartition("#")[2]) for name in reader.header["spike_channels"]["name"]]
    trains = {place: _train(reader, place) for place in range(len(classes))}
    return _sorting(reader, trains, classes)


def _of_spike2(reader: Any) -> Sorting:
    """The WaveMark channels by their codes, or else the channels of events.

    neo takes RealMark channels for spikes too, but those are measurements.
    """
    kinds = [channel["kind"] for channel in reader._channel_infos]  # neo has no public list
    codes = {
        place: int(code)
        for place, (channel, code) in reader.internal_unit_ids.items()
        if kinds[channel] == _WAVE_MARK
    }
    trains = {place: _train(reader, place, *_ALWAYS) for place in codes}
    sorting, events = _sorting(reader, trains, [*codes.values()]), reader.header["event_channels"]
    places = [place for place, own in enumerate(events["id"]) if kinds[int(own)] in _EDGES]
    if codes or not places:
        return sorting
    names = ids.first_distinct([events["name"][places], events["id"][places]], "unit")
    stamps = (reader.get_event_timestamps(0, 0, place, *_ALWAYS)[0] for place in places)
    return sorting._replace(
        names=names,
        trains=[reader.rescale_event_timestamp(own, "float64") for own in stamps],
        classes=[1] * len(names),
        others=[name for name in sorting.others if name not in events["name"][places]],
        notes=[f"Took each channel of events as a unit: {listed(names)}."],
    )
