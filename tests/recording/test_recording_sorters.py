"""Phy, Kilosort and Klusters folders."""

import numpy as np
import pytest

from latentpop.errors import InputError
from latentpop.recording import read


def test_phy_leaves_noise_out_but_keeps_its_time(phy):
    recording = read(phy)
    assert (recording.unit_ids, recording.times.tolist()) == ((0, 3), [0.1, 0.2, 0.3])
    assert (recording.labels, recording.populations) == ({"quality": ("good", "mua")}, (None, None))
    assert recording.durations.tolist() == [1]
    assert recording.notes == ("Left out 1 unit (1 spike) of quality 'noise'.",)
    assert read(phy / "params.py") == read(phy / "spike_times.npy") == recording


@pytest.mark.parametrize(
    ("options", "units"),
    [
        ({"quality": "Good"}, (0,)),
        ({"quality": "good, noise"}, (0, 9)),
        ({"quality": ["mua", "unsorted"]}, (3,)),
        ({"quality": "all"}, (0, 3, 9)),
        ({"units": [9, 0]}, (9, 0)),
        ({"units": "1-9", "quality": "mua"}, (3,)),
    ],
)
def test_choice_of_units(phy, options, units):
    assert read(phy, **options).unit_ids == units


@pytest.mark.parametrize(
    "line", ["sample_rate=20000", "sample_rate = 2e4 # Hz", "sample_rate = 40000/2.0"]
)
def test_params_is_parsed_and_never_run(phy, line):
    mark = phy / "ran"
    text = f"open({str(mark)!r}, 'w')\n# sample_rate = 1\nnot Python (\n{line}\n"
    (phy / "params.py").write_text(text, encoding="utf-16", newline="\r\n")
    assert read(phy).times[0] == 0.1
    assert not mark.exists()


def test_the_rate_is_found_or_asked_for(phy):
    assert "replaces 20000 Hz in params.py" in read(phy, sample_rate=40_000).notes[1]
    with pytest.raises(InputError, match="30 Hz is implausible"):
        read(phy, sample_rate=30)
    (phy / "params.py").write_text("sample_rate = 20 * kilo")
    with pytest.raises(InputError, match=r"--sample-rate.*30000"):
        read(phy)
    assert read(phy, sample_rate=10_000).times[0] == 0.2
    (phy / "run_g0_t0.imec0.ap.meta").write_text("nSavedChans=385\nimSampRate=25000\n")
    assert read(phy).times[0] == 0.08


def test_a_curator_overrules_the_sorter(phy):
    (phy / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n0\tmua\n3\tgood\n5\tmua\n")
    (phy / "cluster_group.tsv").write_text("group\tcluster_id\nnoise\t0\n")
    (phy / "cluster_info.tsv").write_text("id\tamp\tgroup\tpopulation\n3\t\t\tE\n")
    (phy / "notes.tsv").write_text("unrelated")
    recording = read(phy)
    assert (recording.labels["quality"], recording.populations) == (("good", None), ("E", None))
    assert "Left out 1 listed cluster without spikes." in recording.notes


def test_templates_and_samples_before_the_first(phy):
    (phy / "spike_clusters.npy").rename(phy / "spike_templates.npy")
    np.save(phy / "spike_times.npy", np.array([-3, 4000, 6000, 20000]).astype(np.uint64))
    recording = read(phy)
    assert (recording.times.tolist(), recording.starts.tolist()) == ([0.2, 0.3], [0])
    assert "Left out 1 spike before the first sample." in recording.notes


def test_alf_times_are_seconds(tmp_path):
    np.save(tmp_path / "spikes.times.npy", [0.5, 1.5])
    np.save(tmp_path / "spikes.clusters.npy", [4, 2])
    assert read(tmp_path).to_dataframe().to_dict("list") == {"unit": [4, 2], "time": [0.5, 1.5]}


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.array([1, 2, 3, None]), "not an array of numbers"),
        (np.arange(3), "has 3 spikes, but spike_clusters.npy has 4"),
        (np.ones((2, 2)), "one number per spike"),
        (np.array([0.1, 0.2, 0.3, 0.4]), "has fractions.*--time-unit"),
        (np.array([1, 2, 3, -(2**31)], np.int32), "overflowed"),
    ],
)
def test_bad_phy_times(phy, times, message):
    np.save(phy / "spike_times.npy", times)
    with pytest.raises(InputError, match=message):
        read(phy)


def test_a_header_that_promises_too_much_allocates_nothing(phy):
    with (phy / "spike_times.npy").open("wb") as file:
        header = {"descr": "<i8", "fortran_order": False, "shape": (10**13,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match=r"spike_times\.npy is truncated"):
        read(phy)


def test_klusters_units_are_a_group_and_a_cluster(klusters):
    recording = read(klusters)
    assert recording.unit_ids == ("g1c2", "g1c10", "g10c2")
    assert recording.times.tolist() == [0.01, 0.04, 0.05]
    assert len(recording.notes) == 2
    assert read(klusters / "rat.xml") == recording
    assert read(klusters, quality="all").num_spikes == 5
    one = read(klusters / "rat.clu.10")
    assert one.unit_ids == ("g10c2",)
    assert "1 other electrode group" in one.notes[0]


def test_a_klusters_pair_without_a_number_or_a_rate(tmp_path):
    (tmp_path / "a.res").write_text("20000\r\n")
    (tmp_path / "a.clu").write_text("1\r\n5\r\n\r\n")
    with pytest.raises(InputError, match=r"no a\.xml.*--sample-rate"):
        read(tmp_path)
    recording = read(tmp_path, sample_rate=20_000)
    assert (recording.unit_ids, recording.times.tolist()) == ((5,), [1])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("rat.clu.10", "2\n", "one line more than rat.res.10"),
        ("rat.res.1", "1\n\n2\nx\n4\n", "'x' at line 4"),
        ("rat.res.10", "0.5\n", "'0.5' at line 1, but needs a whole number"),
        ("rat.res.3", "1\n", "no rat.clu.3"),
        ("other.res.1", "1\n", "several recordings: other, rat"),
        ("rat.xml", "<parameters>", "not valid XML"),
        ("rat.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "declares XML entities"),
    ],
)
def test_bad_klusters_files(klusters, name, text, message):
    (klusters / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read(klusters)
