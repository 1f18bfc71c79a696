"""Ten cultures on arrays of electrodes, before and under three doses of bicuculline."""

import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from latentpop.datasets.download import Source, data_folder, fetch
from latentpop.errors import InputError

_COMMIT = "6a1949e121ebd9d83bd0160625b7925b13a4abe2"
_SOURCE = Source(
    f"https://github.com/ScreenNeuroPharm/Bicuculline/archive/{_COMMIT}.zip",
    None,
    "bicuculline/source.zip",
)
_CULTURES = (
    *("Br11-Cx-18331", "Br11-Cx-23480", "Br11-Hp-18332", "Br11-Hp-34347", "Br18-Cx-20512"),
    *("Br18-Cx-34353", "Br18-Hp-18331", "Br18-Hp-19216", "Br18-Hp-22643_2", "Ne18-Cx-20554"),
)
#: The conditions, by the source's names for them.
_CONDITIONS = {"nbasal": "baseline", "BIC100nM": "0.1uM", "BIC1uM": "1uM", "BIC10uM": "10uM"}
_SECONDS, _RATE, _SPIKES = 480, 10_000, 3_798_977


def bicuculline_study() -> Path:
    """Return the table of a drug study, for `latentpop.study`. Its 40 files lie beside it.

    Ten cortical and hippocampal cultures were recorded at baseline, and then under 0.1, 1 and 10 µM
    of bicuculline, which blocks inhibition. A unit is an electrode, and each file has the last 480
    s of its condition. The data are by Martina Brofiga and ScreenNeuroPharm, under the MIT licence.
    """
    if (path := data_folder() / "bicuculline" / "study.csv").is_file():
        return path
    rows, spikes = [], 0
    with zipfile.ZipFile(source := fetch(_SOURCE)) as archive:
        for culture in _CULTURES:
            (path.parent / culture).mkdir(exist_ok=True)
            for own, condition in _CONDITIONS.items():
                table, file = _spikes(archive, culture, own), f"{culture}/{condition}.csv.gz"
                table.to_csv(path.parent / file, index=False, float_format="%.4f")
                rows.append((culture, condition, file, _SECONDS))
                spikes += len(table)
    if abs(spikes - _SPIKES) > len(rows):  # the source has no checksum; one may lie on an edge
        raise InputError(f"{source} holds other recordings. Move it away to have it fetched.")
    pd.DataFrame(rows, columns=["preparation", "condition", "path", "duration"]).to_csv(
        path, index=False
    )
    return path


def _spikes(archive: zipfile.ZipFile, culture: str, condition: str) -> pd.DataFrame:
    """Read a file for each electrode, whose first column has the length and then the spikes.

    An electrode's id is its number, plus 100 for a letter A before that, 200 for B and so on.
    """
    pattern = re.compile(rf"/Data/{culture.replace('-', '/')}/.*_{condition}_([A-Z]?)(\d+)\.txt$")
    trains = [np.zeros((0, 2))]
    for match in filter(None, map(pattern.search, archive.namelist())):
        rows = archive.read(match.string).decode().splitlines()
        samples = np.loadtxt(rows, delimiter=",", usecols=0, ndmin=1)
        unit = int(match[2]) + 100 * (ord(match[1] or "@") - ord("@"))
        times = _SECONDS + (samples[1:] - samples[0]) / _RATE
        trains.append(np.column_stack([np.full(len(times), unit), times])[times >= 0])
    return pd.DataFrame(np.vstack(trains), columns=["unit", "time"]).astype({"unit": int})
