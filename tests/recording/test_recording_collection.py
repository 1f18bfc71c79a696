"""The benchmarks' recordings, converted from their sources' layouts. Nothing is downloaded."""

import shutil
import zipfile
from importlib import util
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import latentpop as lp
from latentpop.datasets import culture, download

_SPEC = util.spec_from_file_location(
    "collection", Path(__file__).parents[2] / "benchmarks/collection.py"
)
_SPEC.loader.exec_module(collection := util.module_from_spec(_SPEC))


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    monkeypatch.setenv("LATENTPOP_DATA", str(tmp_path))
    monkeypatch.setattr(download.pooch, "retrieve", lambda *_: pytest.fail("a download began"))


def counts(spikes, units, width, bins):
    table = np.zeros((len(units), bins), np.uint8)
    np.add.at(table, (spikes["unit"], (spikes["time"] / width + 1e-9).astype(int)), 1)
    return table


def clicks(paths, spikes, units, folder):
    trials = pd.read_csv(folder / "trials.csv")
    rows = spikes.merge(trials)[["time", "unit", "epoch", "repetition"]]
    with zipfile.ZipFile(paths[0], "w") as archive:
        archive.writestr("Stimulus_1", rows.to_csv(sep=" ", header=False, index=False))


def array(paths, spikes, units, folder):
    with h5py.File(paths[0], "w") as file:
        file["spikes"] = spikes.sort_values(["unit", "time"])["time"].to_numpy()
        file["sCount"] = np.bincount(spikes["unit"])


def steinmetz(paths, spikes, units, folder):
    rdata = pytest.importorskip("rdata", reason="rdata comes with the extra `benchmark`")
    trials = [counts(own, units, 0.01, 40).astype(float) for _, own in spikes.groupby("trial")]
    rdata.write_rds(paths[0], {"spks": trials, "brain_area": np.array(list(units["area"]))})


def monkey(paths, spikes, units, folder):
    bins = (1000 * pd.read_csv(folder / "trials.csv")["duration"]).round().astype(int)
    trials = [(counts(own, units, 0.001, bins[k]),) for k, own in spikes.groupby("trial")]
    savemat(paths[0], {"D": np.array(trials, [("data", object)])})


def thalamus(paths, spikes, units, folder):
    later = np.ones((len(units), 5), np.uint8)
    savemat(paths[0], {"Qsws": np.hstack([counts(spikes, units, 0.01, 100_000), later]).T})


def clusters(paths, spikes, units, folder):
    about = {"sim_params": {"p": 15, "N_e": 1600, "N_i": 400, "TF": 6.0}}
    about |= {"clust_sizeE": [96] * 15 + [160], "clust_sizeI": [24] * 15 + [40]}
    for path, (_, own) in zip(paths, spikes.groupby("trial"), strict=True):
        savemat(path, about | {"spikes": own[["time", "unit"]].to_numpy().T})


def original(path):
    return lambda paths, spikes, units, folder: shutil.copy(folder.parent / path, paths[0])


@pytest.mark.parametrize(
    ("name", "write", "resolution"),
    [
        ("hippocampus_linear", original("formats/matlab/nested_cells_v5.mat"), 1e-6),
        ("human_mtl", original("formats/nwb/human_mtl.nwb"), 1e-6),
        ("a1_rat1_clicks", clicks, 1e-9),
        ("retina_waves_p9", array, 1e-9),
        ("retina_waves_p5", array, 1e-9),
        ("mea_cortex_culture", array, 1e-9),
        ("steinmetz_visual", steinmetz, 0.01),
        ("monkey_reach", monkey, 1e-9),
        ("thalamus_sleep", thalamus, 0.01),
        ("clustered_network", clusters, 1e-9),
    ],
)
def test_a_source_gives_the_tables_derived_independently(shared, tmp_path, name, write, resolution):
    folder = shared / "data" / name
    spikes, units = (pd.read_csv(folder / file) for file in ("spikes.csv.gz", "units.csv"))
    (tmp_path / name).mkdir()
    paths = [tmp_path / name / Path(file).name for file in collection._ENTRIES[name].files]
    write(paths or [tmp_path / culture._SOURCE.path], spikes, units, folder)
    found, described = collection.tables(name)
    order = [column for column in ("trial", "unit", "time") if column in spikes]
    assert set(found) == set(order)
    found, spikes = (table.sort_values(order)[order].to_numpy() for table in (found, spikes))
    np.testing.assert_allclose(found, spikes, rtol=0, atol=resolution)
    if name == "thalamus_sleep":  # its rates are over more sleep than the tables hold
        described = described.drop(columns="rate_hz")
    pd.testing.assert_frame_equal(
        described, units[described.columns], check_dtype=False, rtol=0, atol=6e-4
    )


def test_a_millisecond_that_is_marked_twice_gives_two_spikes(tmp_path):
    trials = [(np.array([[0, 2, 0], [1, 0, 0]]),), (np.array([[0, 0], [0, 1]]),)]
    savemat(tmp_path / "reach.mat", {"D": np.array(trials, [("data", object)])})
    spikes, units = collection._monkey(tmp_path / "reach.mat")
    expected = [[0, 0.0015, 0], [0, 0.0015, 0], [1, 0.0005, 0], [1, 0.0015, 1]]
    np.testing.assert_allclose(spikes[["unit", "time", "trial"]], expected)
    np.testing.assert_allclose(units["rate_hz"], 2 / 0.005)


def test_tables_of_another_size_are_refused(tmp_path):
    (folder := tmp_path / "human_mtl").mkdir()
    pd.DataFrame({"unit": [0, 0], "time": [0.1, 0.2]}).to_csv(folder / "spikes.csv.gz")
    pd.DataFrame({"unit": [0]}).to_csv(folder / "units.csv")
    with pytest.raises(lp.InputError, match="2 spikes, where the recording has 35 and 214,278"):
        collection.tables("human_mtl")
