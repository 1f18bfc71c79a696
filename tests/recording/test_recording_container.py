"""A Recording built from arrays, trains and tables."""

import copy
import json

import numpy as np
import pandas as pd
import pytest

from latentpop.errors import InputError
from latentpop.recording import Recording


@pytest.fixture
def recording():
    return Recording(
        [0.5, 0.2, 0.2, 1.5, 0.1],
        ["n10", "n10", "n2", 3, "n2"],
        trials=[9, 9, 9, 4, 4],
        populations={"n2": "E", "n10": "I", "quiet": "E"},
        duration={4: 2.0, 9: 1.0, 11: 1.0},
    )


def test_spikes_are_sorted_by_trial_time_and_unit(recording):
    assert recording.unit_ids == (3, "n2", "n10", "quiet")
    assert recording.trial_ids == (4, 9, 11)
    assert recording.times.tolist() == [0.1, 1.5, 0.2, 0.2, 0.5]
    assert recording.unit_index.tolist() == [1, 0, 1, 2, 2]
    assert recording.trial_index.tolist() == [0, 0, 1, 1, 1]
    assert recording.unit_index.dtype == recording.trial_index.dtype == np.int64
    assert recording.populations == (None, "E", "I", "E")
    assert recording.durations.tolist() == [2.0, 1.0, 1.0]
    assert recording.rates.tolist() == [0.25, 0.5, 0.5, 0.0]


@pytest.mark.parametrize("blank", [None, np.nan, pd.NA])
@pytest.mark.parametrize("pairs", [2, 150_000])
def test_short_and_long_columns_give_the_same_ids(pairs, blank):
    units, labels = (np.tile(np.array(pair, object), pairs) for pair in ([7.0, "a"], ["E", blank]))
    recording = Recording(np.ones(2 * pairs), units, populations=labels)
    assert (recording.unit_ids, recording.populations) == ((7, "a"), ("E", None))


def test_summary_and_repr(recording):
    assert json.loads(json.dumps(recording.summary())) == {
        "units": 4,
        "spikes": 5,
        "trials": 3,
        "last_spike": 1.5,
        "duration": 4.0,
        "duration_stated": True,
        "populations": {"E": 2, "I": 1},
        "silent_units": 1,
        "min_rate": 0.0,
        "median_rate": 0.375,
        "max_rate": 0.5,
    }
    assert repr(recording) == (
        "Recording(4 units, 5 spikes, 3 trials, 4 s in all, populations {'E': 2, 'I': 1})"
    )


def test_nothing_can_be_changed(recording):
    for one in (recording, copy.deepcopy(recording), recording.select(trials=9)):
        for name in ("times", "unit_index", "trial_index", "durations"):
            with pytest.raises(ValueError, match="read-only"):
                getattr(one, name)[0] = 0
        with pytest.raises(AttributeError):
            one.unit_ids = ()


def test_the_callers_arrays_stay_their_own():
    times, duration = np.array([0.1, 0.2]), np.array([1.0])
    recording = Recording(times, [0, 0], duration=duration)
    times[0] = duration[0] = 5.0
    assert (recording.times[0], recording.durations[0]) == (0.1, 1.0)


def test_equality_is_by_value(recording):
    assert len({recording, copy.deepcopy(recording), recording.select()}) == 1
    assert Recording([0.1], [7]) != Recording([0.1], ["007"])
    assert Recording([0.1], [7], duration=1) != Recording([0.1], [7], duration=2)
    assert recording != "recording"


def test_ids_are_plain_and_keep_their_spelling():
    units = [7.0, "7", np.int16(7), "7.0", "007", "NA", np.str_("a"), b"a", 2**70]
    recording = Recording(np.arange(9), units)
    assert recording.unit_ids == (7, 2**70, "007", "a", "NA")
    assert [type(unit) for unit in recording.unit_ids] == [int, int, str, str, str]
    assert recording.unit_index.tolist() == [0, 0, 0, 0, 2, 4, 3, 3, 1]


def test_listed_ids_set_the_order():
    recording = Recording(
        [0.1, 2.5],
        [1, 2],
        trials=["a", "b"],
        unit_ids=[2, 5, 1],
        trial_ids=["b", "a"],
        duration=[3, 1],
    )
    assert recording.times.tolist() == [2.5, 0.1]
    assert recording.rates.tolist() == [0.25, 0.0, 0.25]


def test_a_series_of_durations_goes_by_its_index():
    recording = Recording([0.1, 0.2], [0, 0], trials=[1, 2], duration=pd.Series({2: 5.0, 1: 3.0}))
    assert recording.durations.tolist() == [3.0, 5.0]


def test_trials_end_at_their_last_spike_by_default():
    recording = Recording([0.3, 0.1, 0.7], [0, 0, 0], trials=[1, 1, 2])
    assert recording.durations.tolist() == [0.3, 0.7]
    assert not recording.duration_stated


def test_edges_rounding_and_duplicates_are_kept():
    recording = Recording([-1e-12, 0, 0, 0.3, 0.1 + 0.2], [0] * 5, duration=0.3)
    assert recording.times.tolist() == [0, 0, 0, 0.3, 0.3]
    assert Recording(np.float32([1.61]), [0], duration=1.61).times.tolist() == [1.61]


def test_labels_per_spike_may_be_blank():
    recording = Recording([1, 2, 3, 4, 5], [0, 0, 1, 2, 3], populations=["", "NA", None, 1.0, " "])
    assert recording.populations == ("NA", None, "1", None)


def test_a_declared_recording_may_be_silent():
    recording = Recording([], [], unit_ids=[1, 2], duration=3)
    assert (recording.trial_ids, recording.has_trials) == ((0,), False)
    assert recording.rates.tolist() == [0, 0]
    assert recording.summary()["last_spike"] is None
    assert recording.to_dataframe().shape == (0, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0.1, np.nan]}, "position 1 is missing or not finite"),
        ({"times": [np.inf, None]}, "position 0 .* 2 such in all"),
        ({"times": [0.1, -0.2]}, r"position 1 is negative \(-0.2 s"),
        ({"times": ["0.1", "0.2"]}, "times must hold numbers of seconds"),
        ({"times": [True, False]}, "times must hold numbers of seconds"),
        ({"times": np.array([1j, 2j])}, "times must hold numbers of seconds"),
        ({"times": np.array([1, 2], "datetime64[s]")}, "times must hold numbers of seconds"),
        ({"times": np.ones((2, 1))}, r"shape \(2, 1\)"),
        ({"times": [[0.1], [0.2, 0.3]]}, "Recording.from_trains"),
        ({"times": np.ma.array([1, 2], mask=[0, 1])}, "masked"),
        ({"times": 0.1}, "list or an array, but got float"),
        ({"times": [0, 0]}, "no spike after time 0"),
        ({"times": [], "units": []}, "no spikes"),
        ({"times": [], "units": [], "duration": 1}, "no spikes"),
        ({"times": [100, 250], "duration": 1}, "2 of 2 spikes .* unit 1 at 100.0 s.*milliseconds"),
        ({"units": [1]}, "units has length 1, but times has length 2"),
        ({"units": "ab"}, "list or an array, but got str"),
        ({"units": [1, None]}, "unit id is missing at position 1"),
        ({"units": [1, 2.5]}, "whole number or a word, but got 2.5"),
        ({"units": [1, [2]]}, "whole number or a word"),
        ({"trials": [np.nan, 1]}, "trial id is missing at position 0"),
        ({"unit_ids": [1]}, "no unit 2 in unit_ids"),
        ({"unit_ids": [1, 2, 2.0]}, "lists unit 2 twice"),
        ({"unit_ids": [1, 2], "populations": {3: "E"}}, "no unit 3 in unit_ids"),
        ({"units": [1, 1], "populations": ["E", "I"]}, "Unit 1 is in population 'E', but in 'I'"),
        ({"populations": ["E"]}, "or a dict from unit id to label"),
        ({"trial_ids": [0, 1]}, "spikes have no trial ids"),
        ({"trials": [0, 0], "trial_ids": [0, 1]}, "Trial 1 has no spike.*State the duration"),
        ({"trials": [0, 1], "duration": {0: 1}}, "No duration is given for trial 1"),
        ({"trials": [0, 1], "duration": [1, -1]}, "duration of trial 1 must be a positive"),
        ({"duration": [1, 2]}, "duration has length 2, but the number of trials is 1"),
        *[({"duration": bad}, "positive, finite") for bad in (0, np.nan, np.inf, "1", True)],
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        Recording(**{"times": [0.1, 0.2], "units": [1, 2], **changes})


def test_select_keeps_ids_labels_and_durations(recording):
    assert recording.select(units=["n10", "quiet", "n2"], trials=[11, 9]) == Recording(
        [0.2, 0.2, 0.5],
        ["n2", "n10", "n10"],
        trials=[9, 9, 9],
        populations={"n2": "E", "n10": "I", "quiet": "E"},
        duration=1,
        unit_ids=["n10", "quiet", "n2"],
        trial_ids=[11, 9],
    )
    assert recording.select("quiet").num_spikes == 0
    early = Recording([0.1, 0.9], [1, 2]).select([1])
    assert (early.durations.tolist(), early.duration_stated) == ([0.9], False)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"units": ["quite"]}, "no unit 'quite' in this recording. Did you mean 'quiet'"),
        ({"trials": [0]}, "no trial 0 in this recording. Its ids are: 4, 9, 11"),
        ({"units": []}, "at least one unit"),
        ({"trials": [True, False, True]}, "whole number or a word"),
    ],
)
def test_bad_selections(recording, choice, message):
    with pytest.raises(InputError, match=message):
        recording.select(**choice)


def test_from_trains():
    listed = Recording.from_trains([[0.3, 0.1], [], [0.2]], populations=["E", "E", "I"])
    assert listed == Recording([0.1, 0.2, 0.3], [0, 2, 0], populations={0: "E", 1: "E", 2: "I"})
    named = Recording.from_trains({"b": [0.1], "a": []}, populations={"a": "I"}, duration=2)
    assert (named.unit_ids, named.populations) == (("b", "a"), (None, "I"))
    assert named.rates.tolist() == [0.5, 0]


@pytest.mark.parametrize(
    ("trains", "populations", "message"),
    [
        ([0.1, 0.2], None, "train of unit 0 must be a list or an array"),
        ({"a": [0.1, -1]}, None, "position 1 of unit 'a' is negative"),
        ([[0.1]], ["E", "I"], "one label per train"),
        ([], None, "no spikes"),
        (None, None, "one array of spike times per unit"),
    ],
)
def test_bad_trains(trains, populations, message):
    with pytest.raises(InputError, match=message):
        Recording.from_trains(trains, populations=populations)


def test_times_that_carry_a_unit_are_converted():
    class Milliseconds(np.ndarray):
        """Behaves as a neo spike train does."""

        def rescale(self, unit):
            assert unit == "s"
            return type("Seconds", (), {"magnitude": np.asarray(self) / 1000})

    assert Recording.from_trains([np.array([250.0]).view(Milliseconds)]).times.tolist() == [0.25]
    assert Recording(pd.to_timedelta([250], unit="ms"), [0]).times.tolist() == [0.25]


def test_to_dataframe(recording):
    table = recording.to_dataframe()
    assert list(table) == ["unit", "time", "trial", "population"]
    assert table["unit"].tolist() == ["n2", 3, "n2", "n10", "n10"]
    assert table["trial"].tolist() == [4, 4, 9, 9, 9]
    assert table["population"].isna().tolist() == [False, True, False, False, False]
    table.loc[0, "time"] = 9.0
    assert recording.times[0] == 0.1


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.astype(str),
        lambda table: table.astype("category"),
        lambda table: table.convert_dtypes(),
        lambda table: table.set_index("Cluster ID"),
    ],
)
def test_from_dataframe_recognises_columns(convert):
    table = pd.DataFrame({"Time (ms)": [250, 500], "Cluster ID": [7.0, 8.0], 0: ["x", "y"]})
    assert Recording.from_dataframe(convert(table)) == Recording([0.25, 0.5], [7, 8])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"unit": [1], "time": [1]}, "must be a pandas DataFrame, but got dict"),
        (pd.DataFrame({"unit": [1, 2], "time": [0.1, None]}, index=[5, 6]), "time at row 6"),
        (pd.DataFrame({"unit": [1, 2], "time": [0.1, "soon"]}), "'soon' at row 1"),
        (pd.DataFrame({"unit": [1, pd.NA], "time": [1, 2]}), "unit id is missing at row 1"),
        (pd.DataFrame({"unit": [1]}), "no time column"),
    ],
)
def test_bad_dataframes(table, message):
    with pytest.raises(InputError, match=message):
        Recording.from_dataframe(table)
