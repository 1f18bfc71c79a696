"""Bad requests are refused before any work, and awkward but ordinary data is fitted."""

import numpy as np
import pyro.distributions as distributions
import pytest

import latentpop as lp

CELL = {"size": 100, "tau_mem": 0.02, "resting_potential": 0, "refractory": 0.003}
FREE = {**CELL, "threshold": {"low": -7, "high": 3}}
ONE, THREE = lp.Network({"E": FREE}), lp.Network(dict.fromkeys("ABC", FREE))
PAIR = lp.Recording([0.1, 0.5, 0.7], [1, 2, 2], duration=1)
LABELLED = lp.Recording([0.1, 0.5, 0.7], [1, 2, 3], populations=["Ex", "In", "X"], duration=1)


@pytest.mark.parametrize(
    ("recording", "options", "cause"),
    [
        (lp.Recording([], [], unit_ids=[1], duration=1), {}, "no spikes"),
        (lp.Recording([1e-3], [1]), {}, "too short"),
        (lp.Recording([3e7], [1]), {}, "in seconds"),
        ([0.1, 0.2], {}, "Expected a Recording"),
        (LABELLED, {"network": ONE}, "'Ex', which the model lacks. Did you mean 'E'"),
        (LABELLED, {"populations": 2}, "labels name 3"),
        (PAIR, {"network": THREE}, "cannot be sorted"),
        (PAIR, {"network": "model.toml"}, "from_toml"),
        (PAIR, {"network": ONE, "populations": 1}, "not both"),
        (PAIR, {"populations": 3}, "3 populations among 2 units"),
        (PAIR, {"populations": 0}, "whole number"),
        (PAIR, {"populations": "many"}, "or 'auto'"),
        (PAIR, {"populations": "auto"}, "at least 2 units and 100 spikes"),
        (PAIR, {"bin": float("nan")}, "bin must be"),
        (PAIR, {"bin": 1e-7}, "at least"),
        (PAIR, {"seed": -1}, "seed"),
        (PAIR, {"min_rate": 1.5}, "unit 1 fires at 1 Hz"),
        (PAIR, {"priors": {"P1.threshold": distributions.Normal(0, 1)}}, "no priors.*culture"),
        (PAIR, {"method": "particle"}, "no method='particle'.*network="),
        (PAIR, {"network": ONE, "priors": {"E.threshold": 3}}, "Pyro distribution"),
        (PAIR, {"network": ONE, "priors": {"E.threshold": distributions.Uniform(5, 6)}}, "zero"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(recording, options, cause):
    stages = []
    with pytest.raises(lp.InputError, match=cause):
        lp.fit(recording, progress=lambda *report: stages.append(report), **options)
    assert not stages


def assert_sound(fit):
    for table in (fit.activity, fit.parameters, fit.units):
        assert table.notna().all(axis=None)
        assert np.isfinite(table.select_dtypes("number")).all(axis=None)
    assert fit.activity.eval("0 <= lower <= rate <= upper").all()
    assert fit.parameters.eval("lower <= estimate <= upper").all()


def test_silences_edges_doublets_and_an_unobserved_population(quiet_fit):
    recording = lp.Recording(
        [0.0, 0.02, 0.021, 0.5, 0.1, 0.1001, 0.25],
        ["a", "a", "a", "b", "b", "b", "a"],
        trials=[3, 3, 3, 3, 8, 8, 8],
        duration={3: 0.5, 5: 12, 8: 0.25},
        populations={"a": "A", "b": "B", "mute": "B"},
    )
    fit = quiet_fit(recording, network=THREE, bin=0.1)
    assert_sound(fit)
    assert fit.activity.groupby("trial").size().to_dict() == {3: 15, 5: 360, 8: 9}
    assert any(note.startswith("2 of 7 spikes") for note in fit.notes)
    assert fit.parameters["flag"].iloc[2] == "at prior"


@pytest.mark.parametrize(("units", "rate", "duration"), [(3, 0.1, 20), (3, 200, 0.6)])
def test_the_default_model_takes_very_slow_and_very_fast_units(quiet_fit, units, rate, duration):
    random = np.random.default_rng(0)
    trains = random.uniform(0, duration, (units, round(rate * duration)))
    fit = quiet_fit(lp.Recording.from_trains(trains, duration=duration), bin=0.1)
    assert_sound(fit)
    assert rate / 2 < fit.activity["rate"].mean() < 3 * rate
    assert any(note.startswith("No shared activity") for note in fit.notes)


def test_a_spread_is_not_claimed_from_one_unit(quiet_fit):
    fit = quiet_fit(lp.Recording.from_trains([np.linspace(0.1, 1.9, 12) ** 1.1]), bin=5)
    assert_sound(fit)
    assert len(fit.activity) == 1
    assert fit.parameters.set_index("name")["flag"]["P1.threshold_spread"] == "too few units"
    assert set(fit.heterogeneity["verdict"]) == {"too few units"}


def test_the_default_model_takes_silent_units_and_trials_and_a_long_silence(quiet_fit):
    random = np.random.default_rng(0)
    rates = {"slow": 0.1, "usual": 5, "other": 8, "fast": 200}
    units = np.repeat(list(rates), [round(10 * rate) for rate in rates.values()])
    times = random.uniform(0, 10, len(units))
    recording = lp.Recording(
        [*np.where(times > 5, times + 60, times), 0, 0.003],
        [*units, "usual", "fast"],
        trials=["long"] * len(units) + ["brief"] * 2,
        duration={"long": 70, "brief": 0.003, "empty": 1.234},
        populations={**dict.fromkeys(rates, "A"), "mute": "A", "alone": "B"},
    )
    fit = quiet_fit(recording, bin=0.1)
    assert_sound(fit)
    assert fit.activity.groupby("trial").size().to_dict() == {"brief": 2, "empty": 26, "long": 1400}
    long = fit.activity.query("trial == 'long' and population == 'A'").set_index("time")["rate"]
    assert long.loc[1:4].mean() == pytest.approx(sum(rates.values()) / 5, rel=0.15)
    assert long.loc[10:60].max() < 0.02 * long.max()
    assert fit.activity.query("population == 'B'")["rate"].mean() < 0.1
    assert np.isfinite(fit.simulate(1, observe=0).activity["rate"]).all()
