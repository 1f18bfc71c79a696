"""NWB files, and with them the way from a file's clock to trials."""

import sys

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from latentpop.errors import InputError
from latentpop.recording import read

TRAINS = {206: [12.5, 1.0, 5.0], 6: [], 40: [3.0, 11.0]}


@pytest.fixture
def nwb(write_nwb, tmp_path):
    return lambda trains=TRAINS, **rest: write_nwb(tmp_path / "a.nwb", trains, **rest)


def clock(recording):
    return (recording.starts[recording.trial_index] + recording.times).tolist()


def test_ids_labels_and_silent_units_survive(nwb):
    columns = {"quality": ["good", "mua", "Noise"], "area": ["CA1", "", "V1"], "depth": [1, 2, 3]}
    recording = read(nwb(columns=columns))
    assert (recording.unit_ids, recording.times.tolist()) == ((206, 6), [1, 5, 12.5])
    assert recording.labels == {"quality": ("good", "mua"), "area": ("CA1", None)}
    assert recording.populations == (None, None)
    assert recording.notes == ("Left out 1 unit (2 spikes) of quality 'noise'.",)
    assert read(nwb(columns=columns), population_label="area").populations == ("CA1", None)


def test_a_narrow_index_does_not_overflow(nwb):
    trains = {1: np.arange(200) / 10, 2: np.arange(55) / 10}
    assert np.bincount(read(nwb(trains)).unit_index).tolist() == [200, 55]


def test_observed_stretches_become_trials(nwb):
    recording = read(nwb(observed=dict.fromkeys(TRAINS, ((10, 13), (0.5, 4)))))
    assert (recording.starts.tolist(), recording.durations.tolist()) == ([0.5, 10], [3.5, 3])
    assert (recording.times.tolist(), clock(recording)) == ([0.5, 2.5, 1, 2.5], [1, 3, 11, 12.5])
    assert recording.rates.tolist() == [2 / 6.5, 0, 2 / 6.5]
    assert "Left out 1 spike outside the observed time." in recording.notes


def test_each_unit_keeps_the_time_in_which_it_was_observed(nwb):
    path = nwb(observed={206: [(0, 20)], 6: [(0, 1)], 40: [(2, 20)]})
    recording = read(path)
    assert (recording.durations.tolist(), recording.observed.tolist()) == ([20], [20, 1, 18])
    assert (
        "2 units (6, 40) count only for the time in which they were observed" in recording.notes[0]
    )
    assert read(path, units=[6, 40]).durations.tolist() == [1, 18]


def test_trials_keep_their_ids_and_count_what_lies_between(nwb):
    path = nwb(trials={7: (10, 13), 3: (0, 3), 4: (3, 4), 9: (20, np.nan)}, sleep={0: (4, 12)})
    recording = read(path)
    assert recording.trial_ids == (3, 4, 7)
    assert recording.to_dataframe()["trial"].tolist() == [3, 4, 7, 7]
    assert recording.times.tolist() == [1, 0, 1, 2.5]
    assert recording.notes[1:] == (
        "Left out 1 trial without a length: 9.",
        "Left out 1 spike outside the observed trials.",
    )
    assert clock(read(path, intervals="none")) == [1, 3, 5, 11, 12.5]
    assert clock(read(path, intervals="sleep")) == [5, 11]
    assert clock(read(path, trials="4-8", stop=12)) == [3, 11]
    assert read(path, duration=2).durations.tolist() == [2] * 4
    with pytest.raises(InputError, match="Did you mean 'sleep'"):
        read(path, intervals="slep")


def test_no_spike_counts_twice_in_overlapping_trials(nwb):
    recording = read(nwb(trials={0: (0, 6), 1: (2, 8)}))
    assert (recording.durations.tolist(), clock(recording)) == ([2, 6], [1, 3, 5])
    assert "Ended 1 overlapping trial where the next one starts." in recording.notes


def test_invalid_time_splits_a_trial(nwb):
    path = nwb(trials={1: (0, 6), 2: (10, 13)}, invalid_times={0: (2, 4), 1: (12, 14)})
    recording = read(path)
    assert recording.trial_ids == ("1_part1", "1_part2", 2)
    assert (recording.durations.tolist(), clock(recording)) == ([2, 2, 2], [1, 5, 11])
    assert "Some trials were not observed throughout: 1 split, 1 shortened." in recording.notes


def test_a_late_clock_is_not_silence(nwb):
    path = nwb({1: 4397 + np.arange(100) / 4})
    recording = read(path)
    assert (recording.starts.tolist(), recording.durations.tolist()) == ([4397], [24.75])
    assert "Nothing fires before 4397 s" in recording.notes[0]
    assert read(path, start=0).durations.tolist() == [4421.75]
    with pytest.raises(InputError, match=r"runs from 4397 to 4421\.75 s"):
        read(path, stop=60)


def test_times_that_are_not_finite_or_not_seconds(nwb):
    assert read(nwb({1: [1, np.nan]})).notes == ("Left out 1 time that the file gives as NaN.",)
    with pytest.raises(InputError, match="Unit 1 has an infinite"):
        read(nwb({1: [1, np.inf]}))
    path = nwb({1: np.arange(50) * 3000})
    with pytest.raises(InputError, match="implausible"):
        read(path)
    assert read(path, sample_rate=30_000).times[1] == 0.1


spans = st.lists(st.lists(st.integers(0, 20), min_size=2, max_size=2, unique=True).map(sorted))


@settings(max_examples=40)
@given(spans.filter(len), spans.filter(len), spans)
def test_the_kept_time_is_that_of_an_enumeration(write_nwb, tmp_path_factory, one, two, invalid):
    middles = np.arange(20) + 0.5
    tables = {"invalid_times": dict(enumerate(invalid))} if invalid else {}
    path = tmp_path_factory.getbasetemp() / "enumerated.nwb"
    write_nwb(path, {1: middles, 2: []}, observed={1: one, 2: two}, **tables)

    def within(time, intervals):
        return any(start < time < stop for start, stop in intervals)

    first, second = (
        [t for t in middles if within(t, own) and not within(t, invalid)] for own in (one, two)
    )
    if not first + second:
        with pytest.raises(InputError, match="No observed time"):
            read(path)
    else:
        recording = read(path)
        assert (clock(recording), recording.durations.sum()) == (first, len({*first, *second}))
        assert recording.observed == pytest.approx([len(first), len(second)])


def _link(file, other):
    file["units/spike_times"] = h5py.ExternalLink(other, "units/spike_times")


def _link_on_the_way(file, other):
    file["elsewhere"] = h5py.ExternalLink(other, "units")
    file["units/spike_times"] = h5py.SoftLink("/elsewhere/spike_times")


def _virtual(file, other):
    layout = h5py.VirtualLayout((5,), float)
    layout[:] = h5py.VirtualSource(other, "units/spike_times", (5,))
    file.create_virtual_dataset("units/spike_times", layout)


def _external(file, other):
    file.create_dataset("units/spike_times", (5,), float, external=[(other, 0, 40)])


def _sized(size):
    return lambda file, _: file.create_dataset("units/spike_times", (size,), float, chunks=(8,))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (_link, "link to another file"),
        (_link_on_the_way, "link to another file"),
        (_virtual, "kept in other files"),
        (_external, "kept in other files"),
        (_sized(10**12), "1,000,000,000,000 spikes, and the limit"),
        (_sized(10**7), "expands to more than 64 MB"),
        (_sized(9), "does not divide the 9 values"),
        (lambda *_: None, "no sorted spikes"),
    ],
)
def test_refusals(nwb, write_nwb, tmp_path, change, message):
    path, other = nwb(), write_nwb(tmp_path / "other.nwb", TRAINS)
    with h5py.File(path, "a") as file:
        del file["units/spike_times"]
        change(file, str(other))
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_truncated_or_foreign_file(nwb):
    path = nwb()
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="file is truncated"):
        read(path)
    with h5py.File(path, "w") as file:
        file["sCount"] = [1]
    with pytest.raises(InputError, match="not NWB 2; it holds sCount"):
        read(path)


def test_a_missing_library_gives_its_install_command(nwb, monkeypatch):
    path = nwb()
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        read(path)
