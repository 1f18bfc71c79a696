"""Baum-Viterbi, and the fit to observed activity."""

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop.inference.baum_viterbi import start
from latentpop.inference.baum_viterbi.fit import fit_published
from latentpop.inference.baum_viterbi.settings import Settings
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.options import Options
from latentpop.support.progress import unreported
from latentpop.validation.baseline import best_smoothing, correlation

CELL = {"size": 400, "tau_mem": 0.01, "resting_potential": 10, "refractory": 0.002}
RANGE = {"low": 2, "high": 12}
TONE = {"tone": {"times": [0.3, 0.6], "values": [1, 0], "gain": {"E": 3}}}
MODEL = lp.Network({"E": {**CELL, "threshold": RANGE}}, {"E": {"E": -5}}, stimuli=TONE)
TRUE = MODEL.fix({"E.threshold": 6})


def published(recording, network=MODEL, bin=0.01, restarts=2, **settings):
    options = Options(recording, network, bin, restarts=restarts, jobs=1)
    random = np.random.default_rng(0)
    result = fit_published(options, Checkpoint(), random, unreported, Settings(**settings))
    return lp.Fit(**vars(result))


@pytest.fixture(scope="module")
def truth():
    return lp.simulate(TRUE, 1, observe=8, trials=2)


@pytest.fixture(scope="module")
def fit(truth):
    return published(truth.recording)


def test_it_finds_the_threshold_and_beats_smoothing(truth, fit):
    assert fit.parameters["estimate"].item() == pytest.approx(6, abs=0.4)
    smoothing = best_smoothing(truth.recording, truth.activity, 0.01)
    assert correlation(fit.activity, truth.activity) > smoothing.correlation
    assert fit.activity["rate"].mean() == pytest.approx(truth.activity["rate"].mean(), rel=0.15)
    assert fit.converged


def test_it_claims_no_intervals(fit):
    for table in (fit.activity, fit.parameters):
        assert table[["lower", "upper"]].isna().all(axis=None)
    assert fit.parameters["flag"].item() == "no interval"
    assert "gives no uncertainty" in fit.summary()


def test_a_saved_fit_infers_and_simulates(truth, fit, tmp_path):
    fit.save(tmp_path)
    loaded = lp.load(tmp_path)
    for name in ("activity", "parameters", "units"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name))
    assert (tmp_path / "parameters.csv").read_text().endswith(",,,no interval\n")
    assert loaded.simulate(0.1).network == fit.network
    assert correlation(loaded.infer(truth.recording), truth.activity) > 0.8


def test_without_rounds_the_activity_is_the_spikes_in_any_bins():
    durations = [0.5, 0.203]
    recording = lp.Recording(
        [0.1, 0.1005, 0.31, 0.051], [1] * 4, trials=[0, 0, 0, 1], duration=durations
    )
    fit = published(recording, TRUE, bin=0.025, rounds=0, smoothing=0.002, step=0.002)
    trials = fit.activity.groupby("trial")["rate"]
    assert trials.size().tolist() == [20, 9]
    assert (0.025 * trials.sum()).tolist() == pytest.approx([2, 1], rel=1e-4)
    assert "1 of 4 spikes" in fit.notes[0]


def test_a_fit_that_is_cut_short_says_so(truth):
    fit = published(truth.recording.select(trials=0), rounds=1, restarts=1)
    assert not fit.converged
    assert "did not converge" in fit.notes[0]


@pytest.mark.parametrize("units", [1, 6])
def test_the_first_smoothing_follows_the_time_scale_of_the_rate(units):
    def width(period):
        chance = 0.2 * (np.arange(4000) % period < period / 4)
        spikes = np.random.default_rng(0).random((1, 4000, units)) < chance[:, None]
        return start.choose_width(spikes, np.zeros(units, int), np.ones((1, 4000), bool))

    assert width(60) < 15
    assert 2 * width(60) < width(1000) < 250


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (None, {}, "needs a model"),
        (lp.Network({"E": {**CELL, "threshold": 6, "weight_spread": {}}}), {}, "identical neurons"),
        (lp.Network({"E": {**CELL, "threshold": 6, "size": {}}}), {}, "size of E"),
        (
            lp.Network(
                TRUE.to_dict()["populations"], shared_inputs={"x": {"tau": 1, "gain": {"E": 1}}}
            ),
            {},
            r"shared_inputs\.x",
        ),
        (lp.Network(dict.fromkeys("EI", CELL | {"threshold": 6})), {}, "no unit is in I"),
        (MODEL, {"step": 4}, "too long"),
        (MODEL, {"step": 1e-12}, "GB of memory"),
    ],
)
def test_what_it_cannot_do_is_refused(truth, network, options, message):
    with pytest.raises(lp.InputError, match=message):
        published(truth.recording, network, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"restarts": 0}, "restarts must"), ({"max_iterations": 3}, "takes no max_iterations")],
)
def test_options_that_it_cannot_use_are_refused(truth, options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.fit(truth.recording, network=MODEL, method="baum-viterbi", **options)


def test_units_need_labels_among_several_populations():
    recording = lp.Recording([0.1, 0.2], ["a", "b"], populations={"a": "E"}, duration=1)
    with pytest.raises(lp.InputError, match="these have none: b"):
        published(recording, lp.Network(dict.fromkeys("EI", CELL | {"threshold": 6})))


@pytest.fixture(scope="module")
def observed():
    return lp.simulate(TRUE, 1, observe=0, trials=2, bin=0.001).activity


def test_observed_activity_of_neurons_gives_back_their_circuit(observed):
    coupling = {"E": {"E": {"low": -20, "high": 10}}}
    model = lp.Network({"E": {**CELL, "threshold": RANGE}}, coupling, stimuli=TONE)
    fit = lp.fit_activity(observed.sample(frac=1, random_state=0), model, restarts=2, jobs=1)
    assert fit.parameters["estimate"].tolist() == pytest.approx([6, -5], rel=0.1)
    assert fit.converged
    assert not fit.network.unknowns
    # All that is left unexplained is counting noise, whose variance is below the mean count.
    counts, expected = (0.4 * table["rate"] for table in (observed, fit.expected))
    assert ((counts - expected) ** 2).mean() < expected.mean() < counts.var() / 2


def test_neurons_without_memory_have_the_binomial_estimate():
    cell = {"size": 100, "tau_mem": 0.01, "resting_potential": 0, "initial_rate": 0}
    counts = np.random.default_rng(0).binomial(100, 0.002, 500)
    table = pd.DataFrame({"time": np.arange(500) / 1000, "population": "P", "rate": 10 * counts})
    model = lp.Network({"P": {**cell, "threshold": {"low": -4, "high": 4}}})
    fit = lp.fit_activity(table, model, restarts=1)
    exact = -np.log(-np.log1p(-counts.mean() / 100) / 0.001)
    assert fit.parameters["estimate"].item() == pytest.approx(exact, abs=0.01)


def test_a_wrong_size_is_noticed(observed):
    with pytest.warns(lp.FitWarning, match="scatter with"):
        lp.fit_activity(observed, TRUE.fix({"E.size": 4000}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.to_numpy(), "must be a pandas table"),
        (lambda table: table.drop(columns="rate"), "no column 'rate'"),
        (lambda table: table.drop(columns="trial"), "bins twice"),
        (lambda table: table.drop(index=7), "even bins"),
        (lambda table: table[:1], "even bins"),
        (lambda table: table[:0], "lacks the population 'E'"),
        (lambda table: table[:50], "serve as its history"),
        (lambda table: table.assign(population="e"), "which the model lacks"),
        (lambda table: table.assign(rate=table["rate"].mask(table.index == 4)), "Row 5"),
        (lambda table: table.assign(rate=400 * table["rate"]), "more than one spike"),
        (lambda table: table.assign(time=1000 * table["time"]), "bin of 1 s is too long"),
    ],
)
def test_unusable_activity_is_refused(observed, change, message):
    with pytest.raises(lp.InputError, match=message):
        lp.fit_activity(change(observed), MODEL)
