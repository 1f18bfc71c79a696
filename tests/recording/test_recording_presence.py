"""Each unit has the time in which it was observed."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from latentpop.errors import InputError
from latentpop.recording import Recording, read
from latentpop.recording.presence import complete_part, usual_rates

#: Each of three units fires in the middle of every second.
STEADY = Recording.from_trains([np.arange(20) + 0.5] * 3, duration=20)
stretches = st.lists(st.integers(0, 20), min_size=2, max_size=2, unique=True).map(sorted)


@given(st.lists(stretches, min_size=1), stretches, stretches)
def test_the_observed_time_survives_any_selection(observed, kept, excluded):
    seconds = [t for t in range(*kept) if t not in range(*excluded)]
    own = [t for t in seconds if any(t in range(*each) for each in observed)]
    if seconds:
        chosen = STEADY.with_observed({1: observed}).select(
            [1, 0], start=kept[0], stop=kept[1], exclude=excluded
        )
        assert chosen.observed == pytest.approx([len(own), len(seconds)])
        assert chosen.rates == pytest.approx([min(len(own), 1), 1])


def test_the_observed_time_comes_from_a_table_by_clock_or_by_trial(tmp_path):
    (tmp_path / "a.csv").write_text("unit,time,trial\na,0.5,1\na,0.5,2\nb,0.25,1\nb,1.5,2\n")
    (tmp_path / "seen.csv").write_text("Unit;Start (ms);End (ms);Trial\na;0;2000;1\nb;0;1000;2\n")
    recording = read(tmp_path / "a.csv", duration=2, observed=tmp_path / "seen.csv")
    assert (recording.observed.tolist(), recording.num_spikes) == ([2, 1], 1)
    assert "Left out 3 spikes outside that" in recording.notes[-1]
    table = pd.DataFrame({"unit": [0, 0], "start": [0, 15], "stop": [5, np.inf]})
    seen = STEADY.with_observed(table.assign(Remarks="drifts"))
    assert seen.observed.tolist() == [10, 20, 20]
    assert "Remarks are not used" in seen.notes[-1]


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({"x": (0, 1)}, "Use the same ids"),
        ({0: (5, 1)}, "its start before its stop"),
        ({0: (5000, 9000)}, "observed at no time"),
        (pd.DataFrame({"unit": [0], "start": [0]}), "no column stop"),
        (pd.DataFrame({"unit": [0], "start": [0], "stop": [np.nan]}), "a stop after it"),
        (pd.DataFrame({"unit": [0], "start": [0], "stop": [1], "trail": [1]}), "'trail'"),
        ({}, "lists no unit"),
        ([(0, 1)], "Give a dict"),
    ],
)
def test_unusable_observed_times_are_refused(observed, message):
    with pytest.raises(InputError, match=message):
        STEADY.with_observed(observed)


def test_recordings_with_other_units_join():
    first = Recording([0.5, 1.5], ["a", "b"], populations={"a": "E"}, duration=2)
    second = Recording([0.5, 0.25], ["c", "a"], trials=[7, 8], duration=1)
    joined = Recording.join({"day1": first, "day2": second})
    assert (joined.unit_ids, joined.populations) == (("a", "b", "c"), ("E", None, None))
    assert (joined.trial_ids, joined.observed.tolist()) == (("day1", "day2_7", "day2_8"), [4, 2, 2])
    assert joined.select(["a", "c"], ["day2_7", "day2_8"]).times.tolist() == second.times.tolist()
    with pytest.raises(InputError, match="population 'E' and also in 'I'"):
        Recording.join([first, Recording([1], ["a"], populations=["I"])])


def test_a_unit_that_is_only_seen_in_active_times_is_no_faster_for_that():
    train = np.append(np.arange(0.05, 10, 0.1), np.arange(10.5, 20))
    recording = Recording.from_trains([train, train], duration=20).with_observed({1: (0, 10)})
    assert recording.rates.tolist() == [5.5, 10]
    assert usual_rates(recording) == pytest.approx([5.5, 5.5], rel=1e-3)


@pytest.mark.parametrize(
    ("observed", "groups", "units", "seconds"),
    [
        ({2: (0, 5)}, None, [0, 1], 20),
        ({2: (0, 18)}, None, [0, 1, 2], 18),
        ({2: (0, 5)}, "EEI", [0, 1, 2], 5),
    ],
)
def test_the_complete_part_is_the_largest_with_every_population(observed, groups, units, seconds):
    part, places = complete_part(STEADY.with_observed(observed), groups)
    assert (places.tolist(), part.observed.tolist()) == (units, [seconds] * len(units))
    assert not len(part.gaps)
