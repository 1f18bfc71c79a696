"""To and from neo and pynapple."""

import numpy as np
import pytest

from latentpop.errors import InputError
from latentpop.recording import Recording, read, to_recording

WITH_TRIALS = Recording(
    [0, 0.5, 0.25, 2],
    ["b", 7, "b", "b"],
    trials=[4, 4, "x", "x"],
    populations={"b": "E", "quiet": None},
    duration={4: 1, "x": 2, 5: 1},
)


@pytest.fixture(scope="module")
def neo():
    return pytest.importorskip("neo")


@pytest.fixture(scope="module")
def nap():
    return pytest.importorskip("pynapple")


@pytest.mark.usefixtures("neo")
def test_neo_round_trips(phy):
    for recording in (WITH_TRIALS, read(phy, duration=2)):
        assert to_recording(recording.to_neo()) == recording


def test_neo_trains_are_rescaled_and_keep_their_own_observed_times(neo):
    trains = [
        neo.SpikeTrain([1500, 1250], 4000, "ms", t_start=1000, name="a", area="V1"),
        neo.SpikeTrain([0.5, 3], 3, "s", name="b"),
    ]
    recording = to_recording(trains)
    assert (recording.unit_ids, recording.labels) == (("a", "b"), {"area": ("V1", None)})
    assert (recording.starts.tolist(), recording.times.tolist()) == ([0], [0.5, 1.25, 1.5, 3])
    assert recording.gaps.tolist() == [(0, 0, 0, 1), (1, 0, 3, 4)]
    assert to_recording(trains[0]).durations.tolist() == [3]
    assert to_recording([trains, trains[::-1]]).unit_index.tolist() == [1, 0, 0, 1] * 2
    assert to_recording([trains, trains[:1]]).observed.tolist() == [6, 3]
    with pytest.raises(InputError, match="Expected a neo Block"):
        to_recording(neo.Block())


@pytest.mark.slow  # pynapple compiles its loops first
def test_pynapple_keeps_spikes_ids_and_trials(nap, phy):
    group = WITH_TRIALS.to_pynapple()
    assert group.time_support.values.tolist() == [[0, 1], [2, 3], [4, 6]]
    again = to_recording(group)
    assert again.to_dataframe().equals(WITH_TRIALS.to_dataframe())
    assert (again.unit_ids, again.trial_ids) == (WITH_TRIALS.unit_ids, WITH_TRIALS.trial_ids)
    recording = read(phy, duration=2)
    assert to_recording(recording.to_pynapple()) == recording

    support = nap.IntervalSet([10, 20], [12, 21])
    trains = {3: nap.Ts(np.array([10.5, 11.5, 20.25])), 8: nap.Ts(np.array([11.0, 20.5]))}
    recording = to_recording(nap.TsGroup(trains, time_support=support))
    assert (recording.unit_ids, recording.durations.tolist()) == ((3, 8), [2, 1])
    assert recording.times.tolist() == [0.5, 1, 1.5, 0.25, 0.5]
    cut = Recording.from_pynapple(nap.TsGroup(trains), trials=nap.IntervalSet(11, 12))
    assert cut.times.tolist() == [0, 0.5]
    assert "from spike to spike" in cut.notes[0]


def test_anything_else_is_named(phy):
    assert to_recording(WITH_TRIALS) is WITH_TRIALS
    assert to_recording(phy) == read(phy)
    assert to_recording(WITH_TRIALS.to_dataframe()).num_spikes == 4
    with pytest.raises(InputError, match="but got a list"):
        to_recording([[0.1]])
    with pytest.raises(InputError, match="Expected a pynapple TsGroup"):
        Recording.from_pynapple({})
