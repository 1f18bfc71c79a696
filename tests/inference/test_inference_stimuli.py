"""Known stimuli: their signals against a convolution, and their time course against the truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import latentpop as lp
from latentpop.inference.stimuli.tables import check_stimuli
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.stimuli import Signal, Timing, sample_signal
from latentpop.validation.baseline import best_smoothing, correlation

CELL = {"size": 300, "tau_mem": 0.005, "resting_potential": 2, "threshold": 0, "refractory": 0.002}
LAGS, COURSE = [0, 0.02, 0.06, 0.15], [0.0, 2.0, -1.5]
TICKS = st.lists(st.integers(0, 300), min_size=1, max_size=8, unique=True).map(sorted)


def clicked(course, events=(0.1,)):
    click = {"events": list(events), "lags": LAGS, "gain": {"E": course}}
    return lp.Network({"E": CELL}, stimuli={"click": click})


@pytest.fixture(scope="module")
def jittered():
    """Forty trials with a click at 0.1, 0.2 or 0.3 s or never, their spikes and the activity."""
    spikes, activity, times = [], [], {}
    for group, time in enumerate((0.1, 0.2, 0.3, 9.0)):
        run = lp.simulate(clicked(COURSE, [time]), 0.5, trials=10, observe=12, seed=group)
        for tables, table in ((spikes, run.recording.to_dataframe()), (activity, run.activity)):
            tables.append(table.assign(trial=table["trial"] + 10 * group))
        times |= {10 * group + trial: time for trial in range(10) if time < 1}
    recording = lp.Recording.from_dataframe(pd.concat(spikes), duration=0.5)
    return recording, pd.concat(activity), times


@pytest.fixture(scope="module")
def learnt(jittered, quiet_fit):
    return quiet_fit(jittered[0], network=clicked([{}] * 3), stimuli={"click": jittered[2]})


@given(TICKS, st.integers(0, 30), st.integers(1, 30), st.integers(0, 200), st.booleans())
def test_signals_are_moving_sums_of_events_or_means_of_samples(ticks, near, width, start, events):
    values, fine = np.arange(1.0, len(ticks) + 1), np.zeros(500)
    fine[ticks] = values if events else np.diff(values, prepend=0)
    kernel = np.append(np.zeros(near), np.ones(width))
    if not events:
        fine, kernel = np.cumsum(fine), np.convolve(kernel, [0.5, 0.5]) / width
    timing = Timing(np.array(ticks) / 1000, values, events)
    signal = Signal("x", timing, (near / 1000, (near + width) / 1000))
    sampled = sample_signal(signal, np.arange(start, start + 151) / 1000)
    np.testing.assert_allclose(sampled, np.convolve(fine, kernel)[start : start + 150], atol=1e-6)


def test_a_time_course_is_recovered_from_events_that_differ_by_trial(jittered, learnt):
    recording, truth, _ = jittered
    responses = learnt.stimulus_responses
    assert list(responses["lag"]) == LAGS[:-1]
    np.testing.assert_allclose(responses["estimate"], COURSE, atol=0.5)
    assert (responses["upper"] - responses["lower"] < 1).all()
    smoothing = best_smoothing(recording, truth, 0.01).correlation
    assert correlation(learnt.activity, truth) > smoothing + 0.05


def test_stimuli_are_saved_and_replayed_and_can_be_replaced(jittered, learnt, tmp_path):
    learnt.save(tmp_path)
    loaded, some = lp.load(tmp_path), jittered[0].select(trials=[0, 20])

    def peaks(table):
        return list(table.loc[table.groupby("trial")["rate"].idxmax(), "time"])

    assert peaks(loaded.infer(some)) == pytest.approx([0.145, 0.345], abs=0.02)
    assert peaks(loaded.infer(some, stimuli={"click": 0.2})) == pytest.approx([0.245] * 2, abs=0.02)
    (replica,) = loaded._replicas(jittered[0], 1, np.random.default_rng(0))
    early = replica.trial_index[(replica.times > 0.12) & (replica.times < 0.16)] // 10
    assert np.count_nonzero(early == 0) > 2 * np.count_nonzero(early == 2)
    elsewhere = lp.Recording([0.1], [0], trials=["new"], duration=1, unit_ids=range(12))
    with pytest.raises(lp.InputError, match="does not know when 'click' came"):
        loaded.infer(elsewhere)


def test_the_default_model_learns_the_sign_of_a_sampled_signal(quiet_fit):
    times = np.arange(0, 12, 0.05)
    values = np.random.default_rng(0).normal(0, 40, len(times))
    tone = {"times": times, "values": values, "gain": {"E": -0.02}}
    run = lp.simulate(lp.Network({"E": CELL}, stimuli={"tone": tone}), 12, observe=6)
    signal = pd.DataFrame({"time": times, "value": values})
    fit = quiet_fit(run.recording, stimuli={"tone": signal})
    assert fit.stimulus_responses["upper"][0] < 0
    # Slow coupling trades off with the later lags, so the size is judged on the whole circuit.
    free = fit.simulate(12, level="meso", observe=0).activity["rate"]
    slopes = [np.polyfit(values.repeat(5), rate, 1)[0] for rate in (free, run.activity["rate"])]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.4)
    assert not any("Do not rely on the activity" in note for note in fit.notes)
    smoothing = best_smoothing(run.recording, run.activity, 0.01).correlation
    assert correlation(fit.activity, run.activity) > smoothing + 0.05
    assert correlation(fit.simulate(12, observe=0).activity, run.activity) > smoothing


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("trial,time\n1,0.25\n0,0.5\n", "utf-8-sig"),
        ("Time;Trial\r\n0,25;1\r\n0,5;0\r\n", "utf-16"),
        (",time,trial\n0,0.25,1\n1,0.5,0\n", "utf-8"),
        ("Rat 3\n\nOnset (µs)\tTrial no\n250000\t1.0\n500000\t0\n", "cp1252"),
    ],
)
def test_stimulus_files_are_read_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "s.csv").write_text(text, encoding=encoding, newline="")
    recording = lp.Recording([0.1, 0.1], [0, 0], trials=[0, 1], duration=1)
    stimulus_times = StimulusTimes.from_tables(
        check_stimuli({"s": tmp_path / "s.csv"}, recording), recording
    )
    assert [list(stimulus_times.timing("s", trial).times) for trial in (0, 1)] == [[0.5], [0.25]]


def test_a_cropped_recording_keeps_the_files_clock_for_its_stimuli(tmp_path):
    (tmp_path / "spikes.csv").write_text("unit,time\n1,0.5\n1,10.5\n1,12.5\n")
    recording = lp.read(tmp_path / "spikes.csv", start=10, stop=13)
    stimulus_times = StimulusTimes.from_tables(check_stimuli({"s": 11}, recording), recording)
    assert list(stimulus_times.timing("s", 0).times) == [1]


@pytest.mark.parametrize(
    ("stimuli", "cause"),
    [
        (0.5, "must be a dict"),
        ({"click": 500}, "after the trials' end"),
        ({"click": [0.5, 7, 14]}, "no trial reaches"),
        ({"click": -1}, "never comes"),
        ({"click": [np.nan]}, "finite number"),
        ({"click": []}, "no times"),
        ({"click": {"x": 0.5}}, "none of the recording's trials"),
        ({"click": "absent.csv"}, "absent.csv"),
        ({"click": pd.DataFrame({"time": [0.1], "valeu": [1]})}, "'value'"),
        ({"click": pd.DataFrame({"time": [0.1], "value": [1]})}, "modelled as events"),
        ({"tone": 0.5}, "no stimulus 'tone'"),
    ],
)
def test_unusable_stimuli_are_refused(stimuli, cause):
    recording = lp.Recording([0.1, 0.1], [0, 0], trials=[0, 1], duration=1)
    with pytest.raises(lp.InputError, match=cause):
        lp.fit(recording, network=clicked(COURSE), stimuli=stimuli)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"events": [0.1], "gain": {"E": 1}}, "needs lags"),
        ({"events": [0.1], "lags": [0.1, 0], "gain": {"E": [1]}}, "lags must rise"),
        ({"events": [0.1], "lags": [0, 0.1], "gain": {"E": [1, 2]}}, "list of 1 values"),
    ],
)
def test_a_models_time_course_is_checked(keys, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.Network({"E": CELL}, stimuli={"click": keys})
