"""Network bursts in a culture of mouse cortex."""

import pandas as pd

from latentpop.datasets.collection import tables
from latentpop.datasets.rat import Dataset
from latentpop.recording.container import Recording

_SECONDS = 911.1
_CREDIT = (
    "Charlesworth, Cotterill, Morton, Grant and Eglen (2015), Neural Development 10:1. "
    "From github.com/sje30/g2chvcdata, under the GPL, version 2 or later."
)


def cortical_culture() -> Dataset:
    """Spontaneous bursts of mouse cortical neurons on an array, after 21 days in culture.

    There are 59 units and 911 s without trials. A unit is an electrode, and not a sorted neuron.
    The download needs the `hdf5` extra.

    Returns:
        The recording; `unit,rate_hz`; its one trial as `trial,duration`; and the credit.
    """
    spikes, units = tables("mea_cortex_culture")
    recording = Recording(spikes["time"], spikes["unit"], duration=_SECONDS)
    trials = pd.DataFrame({"trial": recording.trial_ids, "duration": recording.durations})
    return Dataset(recording, units[["unit", "rate_hz"]], trials, _CREDIT)
