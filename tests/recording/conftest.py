"""Writers of small files in each format."""

import h5py
import numpy as np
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
