"""A mouse's visual cortex, with light on its PV interneurons."""

import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.datasets.download import GITHUB, Source, data_folder, fetch
from latentpop.errors import InputError
from latentpop.recording.container import Recording

_TRIAL = 1.5  # seconds
_LIGHT = Source(
    f"{GITHUB}/DuncDennis/perturbation_testing_tutorial/"
    "1a6db4f0b9125e983904503e96c0acc30c54cb61/data/cache/dataloader/perturb_sess=829720705_dt=0.01"
    "_dur=1.5_pre=0.5_buf=0.1_areas=VISp-VISrl-VISl-VISal-VISpm-VISam_sham=1_srt=1.npz",
    None,
    "visual_cortex_light/counts.npz",
)
_LIGHT_CREDIT = (
    "Siegle et al. (2021), Nature 592:86, Allen Institute, session 829720705; the Institute's "
    "terms apply. As binned in github.com/DuncDennis/perturbation_testing_tutorial."
)
#: Seconds: the source's bins, the light's onset, and the samples of its wave.
_COUNTED, _ONSET, _SAMPLE = 0.01, 0.5, 0.005
#: The lamp's command at which it begins to shine, as read off the responses' onsets.
_LAMP_THRESHOLD = 1.1


class LightDataset(NamedTuple):
    """This is a `Dataset` that also has the `light`, as a stimulus table `time,trial,value`."""

    recording: Recording
    light: pd.DataFrame
    units: pd.DataFrame
    trials: pd.DataFrame
    credit: str


def visual_cortex_light() -> LightDataset:
    """Load the visual cortex of an awake mouse, with light on its PV interneurons.

    There are about 360 units and 225 trials of 1.5 s. The light begins at 0.5 s, as a `pulse` of 5
    or 10 ms or as a `raised_cosine` of 1 s, each at three levels. The source has counts in 10 ms
    bins, so each spike is placed at random in its bin, and nothing finer is real.

    The populations are model-labelled, by a rule. I is the units that, in the 20 ms from a pulse,
    fire 10 Hz above twice their resting rate. E is the rest, with the interneurons that the light
    does not reach. Units that only the wave excites as much are left out, so that choice has seen
    its trials. Tables in the data folder are read in place of the source, with their own labels.

    Returns:
        The recording; the light; `unit,population,rate_hz`; `trial,waveform,level,light_duration`;
        and the credit.
    """
    folder = data_folder() / Path(_LIGHT.path).parent
    tables = [folder / name for name in ("spikes.csv.gz", "units.csv", "trials.csv")]
    if all(path.is_file() for path in tables):
        spikes, units, trials = map(pd.read_csv, tables)
    else:
        spikes, units, trials = _from_counts(fetch(_LIGHT))
    labelled = spikes.assign(population=spikes["unit"].map(units.set_index("unit")["population"]))
    recording = Recording.from_dataframe(labelled, duration=_TRIAL)
    units = pd.DataFrame({"unit": recording.unit_ids, "population": recording.populations})
    units["rate_hz"] = recording.rates
    light = pd.concat([_light_of(**row) for row in trials.to_dict("records")], ignore_index=True)
    return LightDataset(recording, light, units, trials, _LIGHT_CREDIT)


def _from_counts(path: Path) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Make the tables of spikes, of populations and of trials from counts (trials, units, bins)."""
    try:
        with np.load(path, allow_pickle=False) as source:
            kept = np.isin(source["stimulus_name"], ["pulse", "raised_cosine"])
            keys = ("z", "stimulus_name", "level", "duration")
            counts, waveform, level, seconds = (source[key][kept] for key in keys)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged. Delete it, and it will be fetched again.") from None

    def is_excited(name: str, seconds: tuple[float, float]) -> np.ndarray:
        rates = counts[waveform == name].mean(0) / _COUNTED
        first, last = (round(edge / _COUNTED) for edge in seconds)
        rest = rates[:, : round(_ONSET / _COUNTED)].mean(1)
        return rates[:, first:last].mean(1) > 2 * rest + 10

    is_tagged = is_excited("pulse", (_ONSET, _ONSET + 0.02))
    is_clear = is_tagged | ~is_excited("raised_cosine", (0.9, 1.1))
    counts = counts * is_clear[:, None]
    trials = {"waveform": waveform, "level": level.round(3), "light_duration": seconds.round(3)}
    return (
        Recording.from_counts(counts.swapaxes(1, 2), _COUNTED).to_dataframe(),
        pd.DataFrame({"unit": range(len(is_tagged)), "population": np.where(is_tagged, "I", "E")}),
        pd.DataFrame({"trial": range(len(counts)), **trials}),
    )


def _light_of(trial: int, waveform: str, level: float, light_duration: float) -> pd.DataFrame:
    """Return a trial's light as `time,trial,value`: the lamp's command above its threshold."""
    times, command = np.array([0, light_duration]), np.array([level, 0])
    if waveform == "raised_cosine":
        times = _SAMPLE * np.arange(round(light_duration / _SAMPLE))
        command = level * np.sin(np.pi * (times + _SAMPLE / 2) / light_duration) ** 2
    values = np.maximum(command - _LAMP_THRESHOLD, 0).round(4)
    kept = (values > 0) | (np.append(0, values[:-1]) > 0)
    return pd.DataFrame(
        {"time": (_ONSET + times[kept]).round(6), "trial": trial, "value": values[kept]}
    )
