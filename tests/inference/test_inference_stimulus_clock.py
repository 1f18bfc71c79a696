"""A stimulus stays where it happened, and a signal's mean and unit do not matter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import latentpop as lp
from latentpop.inference.stimuli.basis import baseline_of
from latentpop.inference.stimuli.tables import check_stimuli, on_timing
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.recording.timeline import Timeline, Trials, cut

#: Trials of 2 s on one clock, in which the one unit fires with each of two tones.
STARTS, TONES = 100 + 5.0 * np.arange(4), np.array([0.5, 1.5])
EVENTS = (STARTS[:, None] + TONES).ravel()
FORMS = {
    "in every trial": TONES,
    "by trial": dict.fromkeys(range(4), TONES),
    "on the clock": EVENTS,
    "on the clock, by trial": dict(enumerate(EVENTS.reshape(4, 2))),
    "named as on the clock": pd.DataFrame({"clock (ms)": 1000 * EVENTS}),
}


def session(invalid=None, trials=True):
    spans = Trials(range(4), np.column_stack([STARTS, STARTS + 2]), {}) if trials else None
    source = Timeline.from_trains([EVENTS], ["a"], trials=spans, invalid=invalid)
    return lp.Recording._sharing(cut(source, None if trials else 120))


def assert_together(recording, tone):
    """In every trial, the tones are the unit's spikes."""
    tables = check_stimuli({"tone": tone}, recording)
    for again in (tables, check_stimuli(tables, recording)):
        found = StimulusTimes.from_tables(again, recording)
        for place, (trial, end) in enumerate(
            zip(recording.trial_ids, recording.durations, strict=True)
        ):
            times = found.timing("tone", trial).times
            spikes = recording.times[recording.trial_index == place]
            assert times[(times >= 0) & (times < end)] == pytest.approx(spikes)


@given(st.lists(st.integers(0, 70), max_size=6), st.sampled_from(list(FORMS)))
def test_however_the_trials_are_split_or_shortened(ticks, form):
    invalid = 100.06 + 0.25 * np.array(ticks, float)[:, None] + [0, 0.3]
    assert_together(session(invalid), FORMS[form])


@pytest.mark.parametrize("form", FORMS)
def test_however_they_are_cropped(form):
    assert_together(session().select(start=101, stop=116, exclude=(105.2, 105.3)), FORMS[form])


def test_in_a_recording_without_trials():
    assert_together(
        session(np.array([[103, 104.0]]), trials=False).select(exclude=(50, 60)), EVENTS
    )


@pytest.mark.parametrize("start", [-1, -0.25, 0.25])
def test_in_a_table_whose_trials_are_aligned_to_an_event(tmp_path, start):
    (tmp_path / "a.csv").write_text("unit,time,trial\n1,-0.5,1\n1,0.5,1\n1,-0.5,2\n1,0.5,2\n")
    assert_together(lp.read(tmp_path / "a.csv", start=start, duration=1), [-0.5, 0.5])


def test_a_table_may_name_the_parts_of_a_trial():
    recording = session(np.array([[101, 101.25]])).select(trials=["0_part1", "0_part2"])
    assert_together(recording, {"0_part1": 0.5, "0_part2": 0.25})


def test_events_outside_the_recording_are_counted():
    def notes(tone):
        recording = session().select(trials=[0, 1, 2])
        return {
            note.code: note
            for note in on_timing(check_stimuli({"tone": tone}, recording), recording)
        }

    assert not notes(TONES)
    assert notes(EVENTS)["events_outside"].startswith("2 of the 8 events of 'tone' fall outside")
    assert notes(FORMS["by trial"]).keys() == {"events_in_other_trials"}


@pytest.mark.parametrize(
    ("tone", "message"),
    [
        ([103, 104], "never comes"),
        (pd.DataFrame({"time": [0, 200], "value": [0, 1]}), "never comes"),
        (pd.DataFrame({"time": [0, 50], "value": [7, 7]}), "never changes"),
        (pd.DataFrame({"time": np.arange(60, 100), "value": np.arange(1000, 1040)}), "far from 0"),
    ],
)
def test_a_stimulus_that_cannot_be_fitted_is_refused(tone, message):
    recording = session(trials=False).select(exclude=(102, 105) if isinstance(tone, list) else None)
    with pytest.raises(lp.InputError, match=message):
        lp.fit(recording, stimuli={"tone": tone})


@pytest.mark.parametrize(
    ("times", "values", "baseline"),
    [
        ([0, 1], [0, 5], 0),  # on for most of the time
        ([60], [5], 0),
        ([60, 61], [5, 6], 0),
        ([0, 60, 61], [1.1, 3, 1.1], 1.1),
        (range(120), range(1000, 1120), 1059),
    ],
)
def test_the_baseline_is_where_a_signal_rests(times, values, baseline):
    recording = session(trials=False)
    tables = check_stimuli({"s": pd.DataFrame({"time": times, "value": values})}, recording)
    assert baseline_of("s", StimulusTimes.from_tables(tables, recording), recording) == baseline


def test_a_signals_mean_and_unit_do_not_change_the_fit(up_and_down, poisson_trains, quiet_fit):
    scores = np.random.default_rng(0).standard_normal(60)
    rate = (up_and_down(30) + 3) * np.exp(0.5 * scores.repeat(500))
    recording = lp.Recording.from_trains(poisson_trains(rate, 8), duration=30)
    plain, pixels = (
        quiet_fit(
            recording, stimuli={"pupil": pd.DataFrame({"time": np.arange(60) / 2, "value": values})}
        )
        for values in (scores, 1000 + 50 * scores)
    )
    effects = [
        unit * fit.stimulus_responses["estimate"].sum() for unit, fit in ((1, plain), (50, pixels))
    ]
    assert effects[1] == pytest.approx(effects[0], abs=0.03)
    assert effects[0] == pytest.approx(0.5, abs=0.15)
    assert pixels.activity["rate"].corr(plain.activity["rate"]) > 0.99
    assert pixels.simulate(30, level="meso", trials=4).activity["rate"].mean() == pytest.approx(
        rate.mean(), rel=0.25
    )
    assert pixels.traits["estimate"][1] == pytest.approx(recording.rates.mean(), rel=0.1)


def test_a_time_course_is_smooth_where_the_spikes_say_little(poisson_trains, quiet_fit):
    contrast = np.random.default_rng(0).choice([0, 0.25, 0.5, 1], 100)
    rate = 10 * np.exp(np.outer(contrast, np.arange(800) > 80))
    trial, times = np.divmod(np.concatenate(trains := poisson_trains(rate.ravel(), 8)), 0.8)
    units = np.arange(8).repeat([*map(len, trains)])
    table = pd.DataFrame({"trial": range(100), "time": 0, "value": contrast})
    fit = quiet_fit(lp.Recording(times, units, trials=trial, duration=0.8), stimuli={"c": table})
    early = fit.stimulus_responses.query("lag < 0.03")
    assert early["estimate"].abs().max() < 0.2
    assert (early["upper"] - early["lower"]).max() < 0.6
    assert fit.stimulus_responses["estimate"].sum() == pytest.approx(1, abs=0.3)
