"""`perturb` against renewal theory and stimuli of the model, and its conditions and guards."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

import latentpop as lp
from latentpop.simulation.conditions import parse_condition

CELL = {"size": 200, "tau_mem": 0.02, "resting_potential": 12.0, "threshold": 9.0}
PAIR = lp.Network({"A": CELL, "B": CELL})
NOISY = lp.Network({"A": CELL}, shared_inputs={"noise": {"tau": 0.1, "gain": {"A": 2.0}}})
SAVED = Path(__file__).resolve().parents[1] / "inference" / "saved" / "version-1"
LEVELS = ["micro", "meso"]


def renewal_rate(rest):
    ages = np.linspace(0, 2, 20001)
    hazard = np.exp(rest * (1 - np.exp(-ages / 0.02)) - 9)
    return 1 / np.trapezoid(np.exp(-cumulative_trapezoid(hazard, ages, initial=0)), ages)


def as_array(response):
    """(amplitudes, trials, bins, populations)"""
    shape = response.activity[["amplitude", "trial", "time", "population"]].nunique()
    return response.activity["rate"].to_numpy().reshape(shape)


@pytest.mark.parametrize("level", LEVELS)
def test_a_step_takes_its_targets_to_the_rate_of_renewal_theory(level):
    response = lp.perturb(PAIR, {"A": 1, "B": -0.25}, [2, 4], trials=8, level=level)
    late = response.average.query("time >= 0.4").groupby(["amplitude", "population"])["rate"]
    for (amplitude, name), rate in late.mean().items():
        expected = renewal_rate(12 + amplitude * (1 if name == "A" else -0.25))
        assert rate == pytest.approx(expected, rel=0.03)
    assert len(late) == 6


def test_a_pulse_acts_as_the_same_stimulus_in_the_model_does():
    cells = {"A": {**CELL, "size": 10**8, "initial_rate": 10}, "B": {**CELL, "size": 10**8}}
    coupling = {"B": {"A": 10}}
    pulse = {"times": [0.05, 0.0543], "values": [1, 0], "gain": {"A": 9}}
    stimulated = lp.Network(cells, coupling, stimuli={"pulse": pulse})
    expected = lp.simulate(stimulated, 0.1, level="meso", bin=0.001, observe=0).activity["rate"]
    options = {"duration": 0.0043, "at": 0.05, "after": 0.05, "bin": 0.001, "trials": 1}
    found = lp.perturb(lp.Network(cells, coupling), "A", 9, **options).activity
    assert expected.max() > 3 * expected.median()
    np.testing.assert_allclose(found.query("amplitude == 9")["rate"], expected, rtol=0.01)


@pytest.mark.parametrize("level", LEVELS)
def test_each_trial_is_pushed_when_its_condition_first_holds(level):
    options = {"window": 0.05, "at": 0.2, "before": 0.2, "after": 0.05, "level": level}
    response = lp.perturb(NOISY, "A", 30, duration=0.005, when="A > 16", trials=18, **options)
    control, pushed = as_array(response)[..., 0]
    onsets = response.onsets["onset"].to_numpy()
    assert len(set(onsets)) > 5
    np.testing.assert_array_equal(pushed[:, :20], control[:, :20])
    assert (pushed[:, 20] > control[:, 20] + 20).all()
    # The mean of five bins, at each check up to the onset.
    recent = np.lib.stride_tricks.sliding_window_view(control[:, :20], 5, axis=1).mean(2)
    assert (recent[:, -1] > 16 - 1e-9).all()
    was_checked = onsets[:, None] + 0.01 * np.arange(-15, 0) > 0.199
    assert (recent[:, :-1][was_checked] < 16 + 1e-9).all()


@pytest.mark.parametrize("level", LEVELS)
def test_a_seed_gives_one_result_on_any_threads_and_with_any_other_amplitudes(level, monkeypatch):
    options = {"after": 0.1, "trials": 3 if level == "micro" else 35, "level": level}
    monkeypatch.setenv("LATENTPOP_THREADS", "1")
    alone = lp.perturb(NOISY, "A", 3, when="A > 12", **options)
    run = lp.simulate(NOISY, 0.2, trials=options["trials"], level=level, observe=2)
    monkeypatch.setenv("LATENTPOP_THREADS", "3")
    among = lp.perturb(NOISY, "A", [3, 0, -1], when=lambda rates: rates["A"] > 12, **options)
    again = lp.simulate(NOISY, 0.2, trials=options["trials"], level=level, observe=2)
    np.testing.assert_array_equal(as_array(among)[:2], as_array(alone))
    pd.testing.assert_frame_equal(run.activity, again.activity)
    np.testing.assert_array_equal(run.recording.times, again.recording.times)


def test_trials_in_which_the_condition_never_held_are_reported():
    with pytest.warns(lp.FitWarning, match=r"In \d+ of 32 trials, 'A > 12' never held"):
        response = lp.perturb(NOISY, "A", 3, when="A > 12", wait=0, after=0.05, trials=32)
    held = response.onsets.dropna()["trial"]
    assert 0 < len(held) < 32 == len(response.onsets)
    assert set(response.activity["trial"]) == set(held)
    assert f"In {32 - len(held)} of 32" in response.summary()
    with pytest.raises(lp.InputError, match=r"In all 2 trials, 'A > 900' never held from 0\.5 to"):
        lp.perturb(NOISY, "A", 3, when="A > 900", wait=0.2, trials=2)


@pytest.mark.filterwarnings("ignore::latentpop.FitWarning")
@pytest.mark.parametrize("level", LEVELS)
def test_each_trial_of_a_fit_runs_its_own_draw(level, monkeypatch):
    fit = lp.load(SAVED)
    model = lp.Network({"A": {**CELL, "size": {}, "resting_potential": {}}})
    draws = pd.DataFrame({"A.size": [300.4, 700.7, 500], "A.resting_potential": [11, 14, 17.0]})
    monkeypatch.setattr(lp.Fit, "model", model)
    monkeypatch.setattr(lp.Fit, "draws", draws)
    response = lp.perturb(fit, "A", 1, trials=6, level=level)
    used = response.onsets["draw"]
    assert sorted(used) == [0, 0, 1, 1, 2, 2]
    expected = [renewal_rate(rest) for rest in draws["A.resting_potential"][used]]
    np.testing.assert_allclose(as_array(response)[0].mean((1, 2)), expected, rtol=0.06)


def test_the_average_and_the_figure_follow_from_the_trials():
    response = lp.perturb(PAIR, "A", [4, -2], duration=0.02, after=0.1, trials=21)
    rates = as_array(response)
    row = response.average.query("amplitude == 4 and time == 0.01 and population == 'A'").iloc[0]
    effects = np.sort(rates[1, :, 21, 0] - rates[0, :, 21, 0])
    assert row["rate"] == pytest.approx(rates[1, :, 21, 0].mean())
    assert list(row[-3:]) == pytest.approx([effects.mean(), effects[1], effects[19]])
    assert f"{(rates[1] - rates[0])[:, 20:, 0].mean():.3g}" in response.summary()

    figure = Figure()
    panel = figure.subplots()
    assert response.plot("A", ax=panel) is figure
    (line,) = (patch for patch in panel.patches if patch.get_label() == "4 mV")
    np.testing.assert_allclose(line.get_data().values, rates[1, :, :, 0].mean(0))
    assert len(response.plot(effect=True).axes) == 2
    with pytest.raises(lp.InputError, match="one matplotlib Axes for each of A, B"):
        response.plot(ax=panel)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"circuit": "model.toml"}, "must be a Network or a Fit"),
        ({"circuit": lp.Network({"A": {**CELL, "threshold": {}}})}, "has unknown values"),
        ({"target": "AA"}, "Did you mean 'A'"),
        ({"target": []}, "reaches no population"),
        ({"amplitude": 0}, "other than 0"),
        ({"amplitude": [1, 1.0]}, "twice"),
        ({"amplitude": float("nan")}, "finite"),
        ({"amplitude": 1e40}, "in mV"),
        ({"duration": 4}, "duration in seconds"),
        ({"at": -1}, "at must be 0 or more"),
        ({"at": 0.1, "before": 0.3}, "Raise at"),
        ({"wait": 3}, "Add when"),
        ({"when": 0.5}, "For a set time, use at"),
        ({"when": lambda rates: rates["A"], "trials": 40}, "must return True or False"),
        ({"when": "A > 1", "wait": 1e12}, "GB of memory"),
        ({"trials": 10**12}, "GB of memory"),
        ({"level": "macro"}, "'micro' or 'meso'"),
    ],
)
def test_bad_arguments_are_refused_with_their_fix(change, message):
    with pytest.raises(lp.InputError, match=message):
        lp.perturb(**{"circuit": PAIR, "target": "A", "amplitude": 1, **change})


@given(st.lists(st.integers(-20, 20), min_size=6, max_size=6))
def test_text_means_what_python_does(numbers):
    e, i, layer, one, factor, bound = numbers
    rates = {"E": e, "E I": i, "L2/3e": layer, "1": one}
    text = f"-E + {abs(factor)}*E I >= {bound} or 1e0 < L2/3e-E <= 7.5 and '1' < 1"
    expected = -e + abs(factor) * i >= bound or (1 < layer - e <= 7.5 and one < 1)
    assert parse_condition(text, list(rates))(rates) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lacks its < or >"),
        ("E1 - E2", "lacks its < or >"),
        ("E1 > 3 and", "lacks its < or >"),
        ("E1 >", "found nothing"),
        ("E1 E2 > 3", "found 'E1 E2'"),
        ("E1 * E2 > 3", "found 'E1 \\* E2'"),
        ("E11 > 3", "no population 'E11'. Did you mean 'E1'"),
        ("E1 == 3", "'=' has no meaning"),
        ("E1 > 1e999", "too large"),
        ("1 - 2 > 3", "names no population"),
        ("print(E1) > 3", "no population 'print'"),
    ],
)
def test_text_that_is_no_condition_is_refused(text, message):
    with pytest.raises(lp.InputError, match=message):
        parse_condition(text, ["E1", "E2"])
