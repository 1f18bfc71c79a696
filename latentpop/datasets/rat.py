"""Spontaneous firing in a rat's auditory cortex."""

import zipfile
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.datasets.download import GITHUB, Source, fetch
from latentpop.recording.container import Recording
from latentpop.recording.record import revise

_TRIAL, _TICK, _BIN = 1.5, 5e-5, 0.02  # seconds; times lie on a grid of ticks
_CREDIT = (
    "Mochol, Hermoso-Mendizabal, Sakata, Harris and de la Rocha (2015), PNAS 112:3529, "
    "doi:10.1073/pnas.1410509112. From github.com/adrianponce/Spont_stim_spiking_A1, "
    "which states no licence."
)
_RAT_6 = Source(
    f"{GITHUB}/adrianponce/Spont_stim_spiking_A1/"
    "3a1c0a49e34f2f0ec117b6819ca2826d048ff933/Spontaneous_6.zip",
    "ab2b4d4e5219c0cf9c3c8e5cef37137da37f90b98aef82f59984e6c24a2249c5",
    "a1_rat6_spont/Spontaneous_6.zip",
)


class Dataset(NamedTuple):
    """A recording, a table of its units, a table of its trials, and the work to cite."""

    recording: Recording
    units: pd.DataFrame
    trials: pd.DataFrame
    credit: str


def rat_cortex() -> Dataset:
    """Load spontaneous firing in the auditory cortex of a rat under urethane (rat 6; 2.3 MB).

    There are 195 units and 581 trials of 1.5 s. Each trial is the time before a click, so one does
    not continue another. Trials 0 to 73 and 330 to 387 have clear up and down states.

    Returns:
        The recording; `unit,single_unit,rate_hz`; `trial,epoch,silent_fraction`, which is the share
        of a trial's 20 ms bins without any spike; and the credit.
    """
    with zipfile.ZipFile(fetch(_RAT_6)) as archive, archive.open("Spontaneous_6") as file:
        rows = np.loadtxt(file)
    blank = np.isnan(rows[:, 0])
    seconds, (unit, epoch, kind) = rows[~blank, 0], rows[~blank, 1:].T.astype(np.int64)
    # An epoch's clock runs through its trials, end to end. Whole ticks keep their edges exact.
    window, ticks = np.divmod(np.rint(seconds / _TICK).astype(np.int64), round(_TRIAL / _TICK))
    _, firsts, trial = np.unique(
        epoch * (window.max() + 1) + window, return_index=True, return_inverse=True
    )
    recording = Recording(ticks / round(1 / _TICK), unit, trials=trial, duration=_TRIAL)

    single = np.isin(np.array(recording.unit_ids), unit[kind == 1])
    silent = np.ones((len(firsts), round(_TRIAL / _BIN)), dtype=bool)
    silent[trial, ticks // round(_BIN / _TICK)] = False
    units = {"unit": recording.unit_ids, "single_unit": single, "rate_hz": recording.rates}
    trials = {"trial": recording.trial_ids, "epoch": epoch[firsts]}
    recording = revise(
        recording,
        labels={"quality": np.where(single, "good", "mua").tolist()},
        notes=[f"Left out {blank.sum():,} rows without a time, which mark empty epochs."],
    )
    return Dataset(
        recording,
        pd.DataFrame(units),
        pd.DataFrame(trials | {"silent_fraction": silent.mean(axis=1)}),
        _CREDIT,
    )
