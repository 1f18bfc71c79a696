"""Trials keep their labels, wherever those come from and however the trials are cut."""

import datetime

import numpy as np
import pandas as pd
import pytest

import latentpop as lp

STATES = ("awake", "asleep", "asleep", "awake")


@pytest.fixture
def table():
    """Three units in the trials 10 to 13, of 2 s each."""
    random = np.random.default_rng(0)
    columns = {"unit": random.integers(3, size=400), "time": random.uniform(0, 2, 400).round(4)}
    return pd.DataFrame(columns | {"trial": random.integers(10, 14, 400)})


@pytest.fixture
def read(tmp_path):
    def write_and_read(table, text=None, encoding="utf-8", **options):
        table.to_csv(tmp_path / "spikes.csv", index=False)
        if text is not None:
            (tmp_path / "trials.csv").write_text(text, encoding)
            options["trial_table"] = tmp_path / "trials.csv"
        return lp.read(tmp_path / "spikes.csv", **{"duration": 2} | options)

    return write_and_read


def labelled(table):
    place = table["trial"] - 10
    return table.assign(state=np.take(STATES, place), contrast=np.take([0, 0.25, 1, 0.25], place))


def test_a_column_with_one_value_in_each_trial_is_a_label_and_changes_no_spike(read, table):
    recording = read(labelled(table))
    assert recording.trial_labels == {"state": STATES, "contrast": ("0", "0.25", "1", "0.25")}
    assert (recording, recording.notes) == (read(table), ())
    again = lp.Recording.from_dataframe(recording.to_dataframe(), duration=2)
    assert again.trial_labels == recording.trial_labels


@pytest.mark.parametrize(
    ("where", "trials"),
    [
        ("state=asleep", (11, 12)),
        (["State = awake,asleep", "contrast=0.25"], (11, 13)),
        ({"contrast": [0.0, 1]}, (10, 12)),
        ({"contrast": 0.25, "state": "awake"}, (13,)),
    ],
)
def test_labels_select_trials(read, table, where, trials):
    chosen = read(labelled(table), where=where)
    assert chosen == read(table, trials=trials)
    assert "Left out" in chosen.notes[0]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("stat=awake", "no label 'stat'. Did you mean 'state'"),
        ("state=rem", "No trial has state 'rem'. Its values are awake, asleep"),
        ("awake", "as in state=awake"),
        ({"state": "awake", "contrast": 1}, "No trial has all of these"),
    ],
)
def test_a_wrong_selection_is_named(read, table, where, message):
    with pytest.raises(lp.InputError, match=message):
        read(labelled(table), where=where)


def test_labels_follow_their_trials_through_selecting_cutting_and_joining(read, table):
    recording = read(labelled(table))
    cut = recording.select(trials=[13, 11], exclude=[(0.5, 1)])
    assert cut.trial_labels["state"] == ("awake", "awake", "asleep", "asleep")
    joined = lp.Recording.join([read(table, trials=[10]), recording.select(trials=12)])
    assert joined.trial_labels["state"] == (None, "asleep")
    assert read(labelled(table), trials="10-14").trial_labels["state"] == (*STATES, None)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("trial,state\n10,awake\n11,asleep\n12,asleep\n13,awake\n", "utf-8"),
        ("state;Trial ID\r\nawake;13\r\nasleep;12\r\n\r\nasleep;11\r\nawake;10\r\n", "utf-8-sig"),
        (
            "Title\n\ttrial\tstate\n0\t10.0\tawake\n1\t11.0\tasleep\n2\t12\tasleep \n3\t13\tawake",
            "utf-16",
        ),
    ],
)
def test_a_table_of_trials_as_labs_save_it_gives_the_same_labels(read, table, text, encoding):
    assert read(table, text, encoding).trial_labels == {"state": STATES}


def test_trials_that_only_one_side_has_are_noted(read, table):
    recording = read(table, "trial,state\n10,a\n11,\n12,b\n20,c\n")
    assert recording.trial_labels == {"state": ("a", None, "b", None)}
    assert "lacks 13" in recording.notes[0]
    assert "lists 1 that" in recording.notes[1]


def test_starts_and_stops_cut_a_continuous_recording(read, table):
    spikes = table.drop(columns="trial")
    recording = read(spikes, "state,start (ms),end (ms)\nrem,1200,2000\nawake,100,700\n")
    assert recording.trial_labels == {"state": ("awake", "rem")}
    assert recording.starts == pytest.approx([0.1, 1.2])
    assert recording.durations == pytest.approx([0.6, 0.8])
    late = np.sort(spikes["time"][spikes["time"] >= 1.2]) - 1.2
    assert recording.select(where="state=rem").times == pytest.approx(late)


@pytest.mark.parametrize(
    ("has_trials", "text", "message"),
    [
        (True, "trial,state\n1,a\n2,b\n", "lists the trials 1, 2, but the recording has 10, 11"),
        (True, "trial,state\n10,a\n10,b\n", "lists trial 10 twice"),
        (True, "trial,state\n", "lists the trials none"),
        (True, "state\na\nb\n", "or a column trial"),
        (True, "start,stop,state\n0,1,a\n", "share no clock"),
        (False, "trial,state\n0,a\n", "no trials, so it needs start and stop"),
        (False, "start,stop,state\n0,1,a\n0.5,2,b\n", "line 3 .* must not overlap"),
        (False, "start,stop,state\n0,,a\n", "line 2 needs a start, and a stop"),
        (False, "start_x,start,stop\n7,0,1\n", "start_x, start could each be the start"),
        (False, "start,stop,state\n5,6,a\n", "No row lies within"),
    ],
)
def test_a_table_of_trials_that_does_not_fit_is_refused(read, table, has_trials, text, message):
    with pytest.raises(lp.InputError, match=f"trials.csv: .*{message}"):
        read(table if has_trials else table.drop(columns="trial"), text)


def test_a_column_of_conditions_may_restart_the_clock_or_the_trials(read, table):
    drug = np.where(table["trial"] < 12, "none", "TTX")
    restarted = read(table.assign(drug=drug, trial=table["trial"] % 2), by="drug")
    assert restarted.trial_labels == {"drug": ("none", "none", "TTX", "TTX")}
    whole = read(table.drop(columns="trial").assign(drug=drug), by="drug")
    assert whole.trial_labels == {"drug": whole.trial_ids} == {"drug": ("none", "TTX")}


def test_the_columns_of_nwb_trials_are_labels(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("spikes", "id", datetime.datetime.now(datetime.UTC))
    file.add_unit(spike_times=[0.5, 2.5, 4.5])
    for name in ("state", "hit", "level"):
        file.add_trial_column(name, name)
    rows = [(4.0, "rem", True, np.nan), (0.0, "awake", False, 0.5), (2.0, "awake", True, 2.0)]
    for start, state, hit, level in rows:
        file.add_trial(start, start + 1, tags=[state, "x"], state=state, hit=hit, level=level)
    with pynwb.NWBHDF5IO(tmp_path / "file.nwb", "w") as writer:
        writer.write(file)
    assert lp.read(tmp_path / "file.nwb").trial_labels == {
        "state": ("awake", "awake", "rem"),
        "hit": ("False", "True", "True"),
        "level": ("0.5", "2", None),
        "tags": ("awake x", "awake x", "rem x"),
    }


@pytest.mark.parametrize("library", ["neo", "pynapple"])
def test_labels_come_back_from_other_libraries(read, table, library):
    pytest.importorskip(library)
    recording = read(labelled(table))
    again = getattr(lp.Recording, f"from_{library}")(getattr(recording, f"to_{library}")())
    assert again.trial_labels == recording.trial_labels


def test_a_value_in_two_spellings_is_not_taken_for_two(read, table):
    with pytest.raises(lp.InputError, match="state is both 'awake' and 'Awake'"):
        read(table, "trial,state\n10,awake\n11,Awake\n12,rem\n13,rem\n", where="state=awake")
