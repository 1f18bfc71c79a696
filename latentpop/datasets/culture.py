"""A culture of mouse cortex on an array of electrodes."""

import numpy as np
import pandas as pd

from latentpop.datasets.download import GITHUB, Source, data_folder, fetch
from latentpop.datasets.rat import Dataset
from latentpop.errors import InputError
from latentpop.recording.container import Recording
from latentpop.recording.options import require

_FILE = "C57_CTX_G2CEPHYS3_DIV21_KN62_TC04_C.h5"
_SOURCE = Source(
    f"{GITHUB}/sje30/g2chvcdata/a179233b9779f6b3c112c1877e320f9744588cc1/inst/extdata/{_FILE}",
    None,
    f"mea_cortex_culture/{_FILE}",
)
_CREDIT = (
    "Charlesworth, Cotterill, Morton, Grant and Eglen (2015), Neural Development 10:1. "
    "From github.com/sje30/g2chvcdata, under the GPL, version 2 or later."
)


def cortical_culture() -> Dataset:
    """Load spontaneous bursts of mouse cortical neurons on an array, after 21 days in culture.

    There are 59 units and 911 s without trials. A unit is an electrode, and not a sorted neuron.
    The download needs the `hdf5` extra.

    Returns:
        The recording; `unit,rate_hz`; its one trial as `trial,duration`; and the credit.
    """
    path = data_folder() / _SOURCE.path
    if (table := path.with_name("spikes.csv.gz")).is_file():
        spikes = pd.read_csv(table)
    else:
        with require("h5py", "hdf5", "This recording").File(fetch(_SOURCE)) as file:
            times, counts = file["spikes"][:], file["sCount"][:].astype(int)
        spikes = pd.DataFrame({"unit": np.arange(len(counts)).repeat(counts), "time": times})
    if len(spikes) != 152_521:  # the source has no checksum
        raise InputError(f"{path.parent} holds another recording. Move it away to have it fetched.")
    recording = Recording(spikes["time"], spikes["unit"], duration=911.1)
    units = pd.DataFrame({"unit": recording.unit_ids, "rate_hz": recording.rates})
    trials = pd.DataFrame({"trial": recording.trial_ids, "duration": recording.durations})
    return Dataset(recording, units, trials, _CREDIT)
