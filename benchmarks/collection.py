"""The benchmarks' recordings as tables of spikes and of units.

Most sources have no checksum, so each conversion is held to its known numbers of units and spikes.
"""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.io import loadmat

from latentpop.datasets import cortical_culture, rat_cortex
from latentpop.datasets.download import GITHUB, Source, data_folder, fetch
from latentpop.errors import InputError
from latentpop.recording.container import Recording
from latentpop.recording.options import require
from latentpop.recording.reader import read

#: The spikes as `unit,time[,trial]` in seconds, and the units as `unit,rate_hz` and their labels.
Tables = tuple[pd.DataFrame, pd.DataFrame]
_COUNTED = 0.01  # seconds in a bin of the sources that have counts


def _tables(spikes: dict, seconds: float) -> Tables:
    table = pd.DataFrame(spikes).astype({"unit": int})
    rates = table.groupby("unit").size() / seconds
    return table, rates.rename("rate_hz").reset_index()


def _of_counts(counts: np.ndarray) -> Tables:
    """Make the tables from counts (bins, units) or (trials, bins, units)."""
    recording = Recording.from_counts(counts, _COUNTED)
    units = pd.DataFrame({"unit": recording.unit_ids, "rate_hz": recording.rates})
    return recording.to_dataframe(), units


def _rat() -> Tables:
    recording, units, _, _ = rat_cortex()
    return recording.to_dataframe()[["unit", "time", "trial"]], units


def _culture() -> Tables:
    recording, units, _, _ = cortical_culture()
    return recording.to_dataframe()[["unit", "time"]], units


def _clicks(path: Path) -> Tables:
    with zipfile.ZipFile(path) as archive, archive.open(path.stem) as file:
        rows = np.loadtxt(file)  # time, unit, epoch, repetition
    trial = np.unique(rows[:, 2:], axis=0, return_inverse=True)[1].ravel()
    spikes = {"unit": rows[:, 1], "time": rows[:, 0], "trial": trial}
    return _tables(spikes, 1.61 * (trial.max() + 1))


def _array(path: Path, seconds: float) -> Tables:
    with require("h5py", "hdf5", "This recording").File(path) as file:
        times, counts = file["spikes"][:], file["sCount"][:].astype(int)
    return _tables({"unit": np.arange(len(counts)).repeat(counts), "time": times}, seconds)


def _readable(path: Path, seconds: float) -> Tables:
    recording = read(path, keep="all")
    return _tables({"unit": recording.unit_index, "time": recording.times}, seconds)


def _steinmetz(path: Path) -> Tables:
    session = require("rdata", "benchmark", "This recording").read_rds(path)
    spikes, units = _of_counts(np.stack([np.asarray(trial).T for trial in session["spks"]]))
    return spikes, units.assign(area=list(session["brain_area"]))


def _monkey(path: Path) -> Tables:
    """Read each trial's counts (units, milliseconds), with each spike at the centre of its bin.

    `_of_counts` would put it at random in its bin, and needs trials of one length.
    """
    trials = [trial["data"] for trial in loadmat(path, simplify_cells=True)["D"]]
    places = [np.repeat(np.nonzero(marks), marks[marks != 0].astype(int), 1) for marks in trials]
    unit, place = np.hstack(places)
    trial = np.repeat(range(len(trials)), [part.shape[1] for part in places])
    spikes = {"unit": unit, "time": (place + 0.5) / 1000, "trial": trial}
    return _tables(spikes, sum(marks.shape[1] for marks in trials) / 1000)


def _thalamus(path: Path) -> Tables:
    """Read the first 1,000 s of non-REM sleep, with the rates over all of it."""
    spikes, units = _of_counts(loadmat(path)["Qsws"])
    return spikes[spikes["time"] < 1000], units


def _clusters(*paths: Path) -> Tables:
    """The neurons of each cell type come by cluster, and then the background, as cluster -1."""
    runs = [loadmat(path, simplify_cells=True) for path in paths]
    time, unit = np.hstack([run["spikes"] for run in runs])
    trial = np.repeat(range(len(runs)), [run["spikes"].shape[1] for run in runs])
    about, labels = runs[0]["sim_params"], []
    for kind in "EI":
        clustered = np.repeat(range(about["p"]), runs[0][f"clust_size{kind}"][: about["p"]])
        background = int(about[f"N_{kind.lower()}"]) - len(clustered)
        labels += [(kind, cluster) for cluster in [*clustered, *[-1] * background]]
    units = pd.DataFrame(labels, columns=["cell_type", "cluster"]).reset_index(names="unit")
    rates = np.bincount(unit.astype(int), minlength=len(units)) / (about["TF"] * len(runs))
    spikes = pd.DataFrame({"unit": unit.astype(int), "time": time, "trial": trial})
    return spikes, units.assign(rate_hz=rates)


class _Entry(NamedTuple):
    convert: Callable[..., Tables]
    size: tuple[int, int]  # units, spikes
    repository: str = ""  # with its commit
    files: tuple[str, ...] = ()
    sha256: str | None = None


_WAVES = "sje30/waverepo/a1be18b93979fa2861c8e206472b57500bb7fb92"
_ENTRIES = {
    "a1_rat6_spont": _Entry(_rat, (195, 530_649)),
    "a1_rat1_clicks": _Entry(
        _clicks,
        (81, 671_132),
        "adrianponce/Spont_stim_spiking_A1/3a1c0a49e34f2f0ec117b6819ca2826d048ff933",
        ("Stimulus_1.zip",),
    ),
    "retina_waves_p9": _Entry(
        partial(_array, seconds=3574),
        (26, 26_911),
        _WAVES,
        ("hdf5/Demas2003/Demas2003_P9_CTRL_MY1_1A.h5",),
    ),
    "retina_waves_p5": _Entry(
        partial(_array, seconds=7279.3),
        (56, 120_410),
        _WAVES,
        ("hdf5/Hennig2011/Hennig2011_spikes_P5_Bic_10uM_16_Mar_2010_control_day1.h5",),
    ),
    "mea_cortex_culture": _Entry(_culture, (59, 152_521)),
    "hippocampus_linear": _Entry(
        partial(_readable, seconds=1968.27),
        (31, 28_829),
        "nelpy/example-data/099548c0608ffaa92933c66346c0d96f05a18622",
        ("linear-track/spikes.mat",),
        "615b05a9228a5eaea7f99d5fc5b11848a4d94fc154104612410c887875b65bc7",
    ),
    "human_mtl": _Entry(
        partial(_readable, seconds=2821.1),
        (35, 214_278),
        "pynapple-org/pynapple/d855ec089e5c540eff9ec18ea1d39e10a6a28d5e",
        ("docs/examples/nwb-files/sub-4_ses-4_ecephys+image.nwb",),
        "1f6d811347d83d9693ce824bded9d73f5c88d8542e78069211da52381153f046",
    ),
    "steinmetz_visual": _Entry(
        _steinmetz,
        (1070, 339_911),
        "anthonysurkov/sta141a/788fa152a5bf9883d5bffcade747e6ba10c1d460",
        ("Data/session2.rds",),
    ),
    "monkey_reach": _Entry(
        _monkey,
        (61, 103_478),
        "BenjoCowley/DataHigh/887d83b231b5beb6ab5398a92d2243f332053b58",
        ("data/ex2_rawspiketrains.mat",),
    ),
    "thalamus_sleep": _Entry(
        _thalamus,
        (19, 65_325),
        "PeyracheLab/Class-Decoding/0d621093f5c7a50285de72aa4e470ce28634a472",
        ("dataHD.mat",),
    ),
    "clustered_network": _Entry(
        _clusters,
        (2000, 1_134_755),
        "mazzulab/ANDA_HMM_Course/4d8bddb7eef1e520285da3f2d9747a51c738419d",
        tuple(
            f"data/simulated/sweepNONE_base_network0_IC{run}_simulationData.mat"
            for run in range(20)
        ),
    ),
}


def tables(name: str) -> Tables:
    """Load a recording. `spikes.csv.gz` and `units.csv` in its data folder replace the source."""
    entry, folder = _ENTRIES[name], data_folder() / name
    stored = folder / "spikes.csv.gz", folder / "units.csv"
    if all(path.is_file() for path in stored):
        spikes, units = map(pd.read_csv, stored)
    else:
        sources = (
            Source(f"{GITHUB}/{entry.repository}/{file}", entry.sha256, f"{name}/{Path(file).name}")
            for file in entry.files
        )
        spikes, units = entry.convert(*map(fetch, sources))
    if (len(units), len(spikes)) != entry.size:
        raise InputError(
            f"{folder} gives {len(units):,} units and {len(spikes):,} spikes, where the recording "
            f"has {entry.size[0]:,} and {entry.size[1]:,}. Move it away to have it fetched."
        )
    return spikes, units
