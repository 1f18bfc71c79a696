"""Real files, against the counts that their own programs' readers give."""

import numpy as np
import pytest

from latentpop.errors import InputError
from latentpop.recording import read

NEUROPIXELS = {"sample_rate": 30_000}
AXION = "axion/exampleRecording_1012016_plate1_DIV3_spike_list.csv.gz"
SAMPLES = [
    ("nwb/human_mtl.nwb", {}, 35, 214_278, 2821.071762),
    ("nwb/A8604-211122.nwb", {}, 3, 21_354, 1087.352833),
    ("phy_small", {}, 62, 314, 11.93612),
    ("phy_neuropixels", NEUROPIXELS, 400, 378_424, 119.843967),
    ("phy_neuropixels", NEUROPIXELS | {"quality": "all"}, 404, 379_321, 119.843967),
    ("phy_neuropixels", NEUROPIXELS | {"quality": "good"}, 140, 205_723, 119.843967),
    ("klusters", {}, 15, 98_794, 1199.96795),
    ("klusters/A2929-200711.res.1", {}, 7, 79_349, 1199.96795),
    ("klusters/A2929-200711.clu.2", {}, 8, 19_445, 1199.9437),
    ("klusters/A2929-200711.xml", {"quality": "all"}, 19, 103_761 + 58_803, None),
    ("matlab/nested_cells_v5.mat", {}, 31, 28_829, 6365.147267),
    ("matlab/v5.cell_metrics.cellinfo.mat", {}, 2, 121_229, 18402.4101),
    ("matlab/v73.cell_metrics.cellinfo.mat", {}, 2, 121_229, 18402.4101),
    ("nest/brunel-py-ex-12502-0.gdf", {}, 50, 1_441, 0.9986),
    ("nest/spike_recorder-7722-0.dat", {}, 465, 3_189, 1.4986),
    ("text/PySpike_testdata.txt", {"time_unit": "ms"}, 40, 634, 3.9997),
    ("text/demas.times", {}, 115, 5_308, 499.98635),
    (AXION, {}, 269, 100_957, 57.67824),
    ("neuroexplorer/TC89_DIV15_A.nexTimestamps.gz", {}, 61, 208_279, 911.6),
    ("sonata/sonata_300_intfire_spikes.h5", {}, 273, 4_322, 2.989119),
    ("sonata/spikes.one_pop.h5", {}, 14, 124, 0.958),
]


@pytest.fixture
def formats(shared):
    return shared / "data" / "formats"


@pytest.mark.parametrize(("name", "options", "units", "spikes", "last"), SAMPLES)
def test_counts(formats, name, options, units, spikes, last):
    summary = read(formats / name, keep="all", **options).summary()
    populations = {"v1": units} if name.startswith("sonata") else {}
    assert (summary["units"], summary["spikes"], summary["populations"]) == (
        units,
        spikes,
        populations,
    )
    assert last is None or summary["last_spike"] == pytest.approx(last, abs=1e-6)


def test_what_a_sample_lacks_is_asked_for(formats):
    with pytest.raises(InputError, match=r"--sample-rate.*Neuropixels is 30000"):
        read(formats / "phy_neuropixels")
    with pytest.raises(InputError, match=r"largest is 3999\.7.*--time-unit"):
        read(formats / "text/PySpike_testdata.txt")


def test_both_matlab_versions_give_one_recording(formats):
    old, new = (read(formats / f"matlab/{v}.cell_metrics.cellinfo.mat") for v in ("v5", "v73"))
    assert old == new
    assert (old.unit_ids, old.labels["cell_type"]) == ((54, 83), ("Narrow Interneuron",) * 2)


def test_a_clock_that_starts_late_matches_the_table_made_from_it(formats):
    recording = read(formats / "matlab/nested_cells_v5.mat")
    table = read(formats.parent / "hippocampus_linear/spikes.csv.gz")
    assert recording.starts.tolist() == [4396.9975]
    assert recording.times == pytest.approx(table.times, abs=1e-6)
    assert np.array_equal(np.bincount(recording.unit_index), np.bincount(table.unit_index))
