"""Ranges of time, trials and units; notes; and the limits."""

import copy
import gzip
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from latentpop import families
from latentpop.errors import InputError
from latentpop.model.network import Network
from latentpop.recording import Recording, read
from latentpop.support import limits

TRIALS = "unit,time,trial\n1,0.25,1\n2,0.5,1\n1,1,1\n2-3,0.75,2\n5,2,2\n1,1.5,4\n"


@pytest.fixture
def load(tmp_path):
    def write_and_read(text=TRIALS, **options):
        (tmp_path / "a.csv").write_text(text)
        return read(tmp_path / "a.csv", **options)

    return write_and_read


def test_a_range_applies_within_each_trial_of_a_table(load):
    recording = load(duration=2, start=0.5, stop=1, trials="1-2")
    assert (recording.trial_ids, recording.times.tolist()) == ((1, 2), [0, 0.25])
    assert (recording.starts.tolist(), recording.durations.tolist()) == ([0.5] * 2, [0.5] * 2)
    assert recording.notes == ("Left out 5 s (4 spikes, 1 whole trial) that you did not select.",)
    assert recording.summary()["last_spike"] == 0.75


def test_a_stop_past_the_end_invents_no_silence(load):
    recording = load("unit,time\n1,2\n", stop=60)
    assert (recording.durations.tolist(), recording.duration_stated) == ([2], False)
    assert recording.notes == ("The recording ends at 2 s, before the stop at 60 s.",)
    assert load("unit,time\n1,2\n", start=-5).durations.tolist() == [2]


@pytest.mark.parametrize("duration", [1, [1, 1], {1: 1, 2: 1}])
def test_trials_aligned_to_an_event(load, duration):
    text = "unit,time,trial\n1,-0.75,1\n1,-0.25,1\n1,0.5,2\n"
    recording = load(text, start=-0.5, duration=duration)
    assert (recording.times.tolist(), recording.starts.tolist()) == ([0.25, 1], [-0.5] * 2)
    assert recording.durations.tolist() == [1.5] * 2


def test_ids_as_text(load):
    assert load(units="5, 1-2").unit_ids == (5, 1, 2)
    assert load(units="2-3,1").unit_ids == ("2-3", 1)
    assert load(units=1).notes[0] == "Left out 3 units (3 spikes) that you did not select."


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": "7"}, "no unit 7"),
        ({"units": ""}, "units is empty"),
        ({"trials": "7-9"}, "no spike in 3 trials"),
        ({"quality": "good"}, "no quality labels"),
        ({"population_label": "area"}, "no label 'area'"),
        ({"start": 2, "stop": 1}, "must come before"),
        ({"start": np.nan}, "finite number"),
        ({"start": 5}, "runs from 0 to 2 s"),
        ({"sample_rate": 0}, "positive"),
        ({"sample_rate": 1, "time_unit": "s"}, "not both"),
        ({"variable": "x"}, "for MATLAB, NumPy, NWB files only"),
        ({"layout": "wide"}, "layout 'wide' is not known"),
        ({"unit_column": "neuorn,unit"}, "no column 'neuorn'"),
        ({"ignore_column": [3]}, "a name or a list"),
        ({"bin_width": 10}, "Give seconds"),
        ({"units": "A*"}, "No unit matches"),
    ],
)
def test_bad_choices(load, options, message):
    with pytest.raises(InputError, match=message):
        load(**options)


@settings(max_examples=40)
@given(st.lists(st.integers(0, 100), min_size=1), st.integers(1, 99))
def test_adjacent_ranges_share_out_every_spike(ticks, cut):
    whole = Recording(np.array(ticks) / 10, [1] * len(ticks), duration=10)
    early, late = whole.select(stop=cut * 0.1), whole.select(start=cut * 0.1)
    assert early.num_spikes == sum(tick < cut for tick in ticks)
    assert [*early.times, *(late.times + late.starts[0])] == pytest.approx(whole.times)


def test_empty_trials_stay_if_they_are_asked_for(load):
    recording = load(trials="1-5", duration=2)
    assert (recording.trial_ids, recording.rates[0]) == ((1, 2, 3, 4, 5), 3 / 10)
    assert recording.trial_index.tolist() == [0, 0, 0, 1, 1, 3]
    assert load(trials=[3, 1], duration=2).trial_ids == (3, 1)
    with pytest.raises(InputError, match=r"no spike in 1 trial \(3\), so their length is unknown"):
        load(trials="1-4")
    unasked = load(duration=2)
    assert unasked.trial_ids == (1, 2, 4)
    assert "--trials 1-4" in unasked.notes[0]


def test_stretches_are_left_out(load):
    recording = load("unit,time\n1,1\n1,5\n1,9\n", duration=10, exclude="2-4,4.5-8")
    assert (recording.starts.tolist(), recording.durations.tolist()) == ([0, 4, 8], [2, 0.5, 2])
    assert recording.times.tolist() == [1, 1]
    parts = load(duration=2, exclude=(0.6, 0.8), trials=[2])
    assert (parts.trial_ids, parts.num_spikes) == (("2_part1", "2_part2"), 1)
    with pytest.raises(InputError, match="14000 to 26000 s lie outside"):
        load(exclude="14000-26000")


def test_labels_starts_and_notes_survive_selection_and_saving(phy):
    recording = read(phy, start=0.05)
    assert recording.select(3).labels == {"quality": ("mua",)}
    assert copy.deepcopy(recording).notes == recording.notes
    state = {name: value for name, value in vars(recording).items() if name != "_labels"}
    restored = object.__new__(Recording)
    restored.__setstate__(state | {"labels": json.loads(json.dumps(recording.labels))})
    assert restored == recording
    restored.__setstate__({name: state[name] for name in state.keys() - {"starts", "notes"}})
    assert (restored.starts.tolist(), restored.labels, restored.notes) == ([0], {}, ())


def test_an_oversized_file_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10**6)
    monkeypatch.setattr(limits, "SMALL_FILE_BYTES", 10**6)
    path = tmp_path / "a"
    path.write_bytes(b"1\n" * 10**6)
    for load in (read, Network.from_toml, families.read):
        with pytest.raises(InputError, match="has 2 MB, and the limit is 1 MB"):
            load(path)


def test_gzip_is_unpacked_only_so_far(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1" * 10**6) * 200)
    with pytest.raises(InputError, match="expands to more than"):
        read(tmp_path / "a.gz")


@pytest.mark.parametrize("things", ["units", "trials", "spikes"])
def test_counts_are_limited(load, monkeypatch, things):
    monkeypatch.setattr(limits, things.upper(), 2)
    with pytest.raises(InputError, match=f"{things}, and the limit is 2"):
        load()


MODEL = "[populations.E]\nsize = 9\ntau_mem = 0.02\nresting_potential = 1\nthreshold = 2\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("".join(f"[populations.P{n}]\n" for n in range(1001)), "1,001 populations"),
        (MODEL + f"adaptation_jump = {[1] * 1001}", "1,001 entries in E.adaptation_jump"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a = " + "1" * 5000, "number too long"),
    ],
    ids=["populations", "traces", "depth", "digits"],
)
def test_model_files_are_limited(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        Network.from_toml(tmp_path / "a.toml")


def test_a_model_from_notepad_loads(tmp_path):
    text = "# 20 µs\n" + MODEL.replace("[populations.E]", '[populations."E#"] # "café"')
    (tmp_path / "a.toml").write_text(text, encoding="cp1252", newline="\r\n")
    assert Network.from_toml(tmp_path / "a.toml").populations == ("E#",)
