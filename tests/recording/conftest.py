"""Writers of small files in each format."""

import h5py
import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def write_nwb():
    def write(path, trains, *, observed=None, columns=None, **tables):
        """`trains` and `observed` are by unit id; `tables` map a row's id to its span."""
        with h5py.File(path, "w") as file:
            file.attrs["nwb_version"] = "2.7.0"
            file["units/id"] = list(trains)
            ragged = {"spike_times": trains} | ({"obs_intervals": observed} if observed else {})
            for name, rows in ragged.items():
                file[f"units/{name}"] = np.array([v for row in rows.values() for v in row], float)
                ends = np.cumsum([len(row) for row in rows.values()])
                file[f"units/{name}_index"] = ends.astype(np.min_scalar_type(ends[-1]))
            for name, words in (columns or {}).items():
                file[f"units/{name}"] = words
            for name, rows in tables.items():
                file[f"intervals/{name}/id"] = list(rows)
                starts, stops = np.array(list(rows.values()), float).T
                file[f"intervals/{name}/start_time"] = starts
                file[f"intervals/{name}/stop_time"] = stops
        return path

    return write


@pytest.fixture
def phy(tmp_path):
    """Clusters 0 (good), 3 (mua) and 9 (noise), at 20 kHz."""
    np.save(tmp_path / "spike_times.npy", np.array([[2000], [4000], [6000], [20000]], np.uint64))
    np.save(tmp_path / "spike_clusters.npy", np.array([0, 3, 0, 9], np.int32))
    (tmp_path / "params.py").write_text("dat_path = r'C:\\a.dat'\nsample_rate = 20000.\n")
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n0\tgood\n3\tmua\n9\tnoise\n")
    return tmp_path


@pytest.fixture
def klusters(tmp_path):
    files = {
        "res.1": "100\n200\n300\n400\n",
        "clu.1": "2\n2\n0\n1\n10\n",
        "res.10": "500\n",
        "clu.10": "1\n2\n",
        "clu.1~": "backup",
        "clu.1.06.30.2021": "backup",
        "xml": "<parameters><fieldPotentials><lfpSamplingRate>1250</lfpSamplingRate>"
        "</fieldPotentials><acquisitionSystem><samplingRate>10000</samplingRate>"
        "</acquisitionSystem></parameters>",
    }
    for suffix, text in files.items():
        (tmp_path / f"rat.{suffix}").write_text(text)
    return tmp_path


@pytest.fixture(scope="session")
def draw_spikes():
    def draw(seed=0, units=4, trials=3, rate=8.0, seconds=2.0):
        """A row per spike, in order of trial and time. No unit fires twice within 2 ms."""
        random, rows = np.random.default_rng(seed), []
        for trial, unit in np.ndindex(trials, units):
            gaps = 0.002 + random.exponential(1 / rate, round(3 * rate * seconds) + 9)
            times = gaps.cumsum().round(4)
            times = times[times < seconds] if times[0] < seconds else [seconds / 2]
            rows += [(trial + 1, time, unit) for time in times]
        return pd.DataFrame(sorted(rows), columns=["trial", "time", "unit"])

    return draw


@pytest.fixture(scope="session")
def trains_of():
    def trains(spikes):
        """Each unit's times in each trial, whatever the ids, from a table or a recording."""
        if isinstance(spikes, pd.DataFrame):
            table = spikes.assign(trial=spikes.get("trial", 0))
        else:
            clock = spikes.times + spikes.starts[spikes.trial_index]
            table = pd.DataFrame(
                {"time": clock, "unit": spikes.unit_index, "trial": spikes.trial_index}
            )
        whole = table.groupby("trial")["time"].transform(lambda times: round(times.sum(), 5))
        rows = table.assign(trial=whole, time=table["time"].round(6))
        return sorted(
            sorted(zip(own["trial"], own["time"], strict=True)) for _, own in rows.groupby("unit")
        )

    return trains
