"""The checks for real data. Most models here have no unknowns, so that their fits are cheap."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import latentpop as lp
from latentpop.cli import main
from latentpop.inference.markov.activity import infer_activity
from latentpop.recording.record import revise
from latentpop.report import verdict
from latentpop.validation import heldout, predictive, review


def circuit(gain=2.0, **keys):
    cell = {"size": 200, "tau_mem": 0.01, "resting_potential": 5, "threshold": 2, **keys}
    return lp.Network(
        {"E": {"refractory": 0.002, **cell}},
        shared_inputs={"drive": {"tau": 0.1, "gain": {"E": gain}}},
    )


def quiet_fit(recording, **options):
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        return lp.fit(recording, **options)


def poisson(seed, units=4, seconds=100, rate=10):
    random = np.random.default_rng(seed)
    count = random.poisson(units * seconds * rate)
    return lp.Recording(
        random.uniform(0, seconds, count), random.integers(units, size=count), duration=seconds
    )


@pytest.fixture(scope="module", autouse=True)
def few_particles(quick_particles):
    with quick_particles():
        yield


@pytest.fixture(scope="module")
def spikes():
    return lp.simulate(circuit(), 1, observe=8, trials=4, seed=0).recording


@pytest.fixture(scope="module")
def right(spikes):
    return quiet_fit(spikes, network=circuit())


def test_the_statistics_of_poisson_units_have_their_closed_forms():
    recording = poisson(0)
    checks = predictive.compare([recording], [[poisson(1)], [poisson(2)]], ["E"] * 4)
    assert checks.rates.observed == pytest.approx(np.sort(recording.rates))
    assert checks.spectra.observed[4:] == pytest.approx(1, abs=0.25)
    assert checks.spectra.observed[-1] == pytest.approx(1, abs=0.05)
    assert checks.correlations.observed == pytest.approx(0, abs=0.06)
    spikes = 40 * checks.silences.x  # expected within a silence of that length
    assert checks.silences.observed == pytest.approx((1 + spikes) * np.exp(-spikes), abs=0.03)
    x = checks.intervals.x
    below = stats.expon.cdf(x * np.sqrt(x[1] / x[0]), scale=0.1)
    assert checks.intervals.observed.cumsum() == pytest.approx(below, abs=0.03)


def test_each_statistic_sees_a_shared_rhythm_and_none_sees_chance():
    replicas, groups = [[poisson(seed, seconds=40)] for seed in range(12)], ["E"] * 4
    assert review.check_replicas([poisson(12, seconds=40)], replicas, groups)[1] == []
    fast = poisson(13, seconds=40, rate=100)
    on = fast.times % 1 < 0.3
    gated = lp.Recording(fast.times[on], fast.unit_index[on], duration=40)
    checks, misfits = review.check_replicas([gated], replicas, groups)
    topics = ["rates", "intervals", "correlations", "spectrum", "silent"]
    assert [text.split()[4].rstrip(":") for text in misfits] == topics
    assert checks.spectra.x[checks.spectra.observed.argmax()] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("gap", "is_misfit"), [(0.55, False), (1.5, True)])
def test_one_silence_that_no_replica_has_is_a_misfit_only_if_it_is_long(gap, is_misfit):
    data, *replicas = ([poisson(seed, seconds=5)] for seed in range(13))
    checks = predictive.compare(data, replicas, ["E"] * 4)
    lone = predictive.Curve(np.array([0.25, 0.5]), np.full(2, gap / 5), np.zeros((12, 2)))
    said = " ".join(predictive.misfits(checks._replace(silences=lone), range(4), 5))
    assert ("silent periods" in said) == is_misfit


def test_the_error_bar_is_the_scatter_of_repeated_scores():
    random = np.random.default_rng(0)
    found = []
    for spikes in random.poisson(random.gamma(2, 30, (300, 20))):
        gains = random.normal(0.3 * spikes, np.sqrt(spikes))
        found.append(review.summarize(gains, 0.1 * spikes, spikes))
    model, _, error, _, difference_error = np.array(found).T
    assert error.mean() == pytest.approx(model.std(), rel=0.15)
    assert difference_error == pytest.approx(error)


def test_a_right_model_passes_its_review_and_a_wrong_one_does_not(spikes, right):
    good = review.review(right, 0)
    assert good.warnings == ()
    assert good.prediction.model > 3 * good.prediction.model_error
    assert stats.kstest(np.concatenate(good.rescaled), "expon").pvalue > 0.001
    assert "fitted to the same spikes" in good.scope
    assert not good.is_held_out

    wrong = quiet_fit(spikes, network=circuit(gain=0.0, threshold=0.5), method="particle")
    said = " ".join(review.review(wrong, 0).warnings)
    for topic in ("worse than smoothing", "time-rescaling", "correlations", "spectrum"):
        assert topic in said


def test_a_fit_that_has_learnt_its_spikes_by_heart_does_not_beat_smoothing():
    """The units are independent, and the many stimuli do nothing to them."""
    times = np.random.default_rng(0).uniform(0, 30, 24)
    stimuli = {f"s{k}": [time] for k, time in enumerate(times.tolist())}
    fit = quiet_fit(poisson(0, 3, 30), stimuli=stimuli, max_iterations=20)
    seen = review.review(replace(fit, _fitted=replace(fit._fitted, rehearsal=None)))
    assert verdict.on_prediction(replace(seen, is_held_out=True)).answer == "Better than smoothing"
    assert "latentpop check" in " ".join(verdict.on_prediction(seen).lines)
    held_out = review.review(fit)
    assert held_out.is_held_out
    assert held_out.prediction.model < 2 * held_out.prediction.model_error
    for found in (seen, held_out):
        assert "beats smoothing" not in verdict.headline_of(verdict.findings_of(fit, found))


def test_the_times_of_the_held_out_spikes_do_not_reach_the_rehearsal():
    def rehearse(recording):
        return quiet_fit(recording, max_iterations=3)._fitted.rehearsal

    spikes = lp.simulate(circuit(), 2, observe=3, trials=12).recording
    first = rehearse(spikes)
    assert (first.held_out[:, 1:] == [0, 2]).all()
    is_held_out = np.isin(spikes.trial_index, first.held_out[:, 0])
    assert 0 < is_held_out.mean() < 0.5
    for moved in (is_held_out, ~is_held_out):
        other = rehearse(revise(spikes, times=np.where(moved, 2 - spikes.times, spikes.times)))
        activities = (infer_activity(one.fitted, spikes, 0.02)["rate"] for one in (first, other))
        assert np.array_equal(*activities) == (moved is is_held_out)


def test_the_held_out_parts_of_a_long_trial_keep_their_stimuli_and_skip_gaps(poisson_trains):
    clicks = np.sort(np.random.default_rng(0).choice(590, 60, replace=False)) / 10
    rate = np.full(60_000, 3.0)
    rate[np.round(1000 * clicks).astype(int)[:, None] + np.arange(10, 40)] = 40
    spikes = lp.Recording.from_trains(poisson_trains(rate, 4), duration=60)
    spikes = spikes.with_observed({1: [(0, 7), (12, 60)]})
    found = review.review(quiet_fit(spikes, stimuli={"click": clicks.tolist()}, max_iterations=20))
    assert verdict.on_prediction(found).answer == "Better than smoothing"


def test_one_unit_with_two_spikes_gets_a_review_that_claims_nothing():
    from latentpop.report.check_plots import plot_checks

    sparse = lp.Recording([0.1, 0.2], ["$a", "$a"], duration=0.3)
    found = review.review(quiet_fit(sparse, network=circuit()))
    assert (found.prediction, found.warnings) == (None, ())
    assert found.units["p_value"].isna().all()
    texts = [text.get_text() for ax in plot_checks(found).axes for text in ax.texts]
    assert len(texts) == 4


def test_the_constant_rate_baseline_is_a_poisson_density():
    training = lp.Recording([0.1, 0.2, 0.3], [0, 0, 0], duration=2, unit_ids=[0, 1])
    test = lp.Recording([0.1, 0.5, 0.7], [0, 0, 1], duration=1)
    # Given their count n, the spikes' ordered times have the density n! / duration**n.
    expected = stats.poisson.logpmf([2, 1], [3.5 / 2, 0.5 / 2]).sum() + np.log(2)
    assert heldout.constant_rate_likelihood(training, test) == pytest.approx(expected)


def without(recording, chosen):
    """The recording with the chosen spikes taken out."""
    kept = ~chosen
    return lp.Recording(
        recording.times[kept],
        recording.unit_index[kept],
        trials=recording.trial_index[kept],
        populations=dict(enumerate(recording.populations)),
        duration=recording.durations,
        trial_ids=recording.trial_ids,
    )


def test_changing_test_spikes_changes_nothing_that_a_fit_is_given(spikes, monkeypatch):
    class Stop(Exception):
        pass

    def given(recording):
        def spy(*arguments, **options):
            raise Stop(arguments, options)

        monkeypatch.setattr("latentpop.api.check.fit", spy)
        with pytest.raises(Stop) as stop:
            lp.check(recording, populations=1, folds=2, jobs=1)
        return stop.value.args

    first = given(spikes)
    trained = np.isin(spikes.trial_index, first[0][0].trial_ids)
    assert 0 < trained.mean() < 1
    assert given(without(spikes, ~trained & (spikes.times > 0.3))) == first
    assert given(without(spikes, trained & (spikes.times > 0.3))) != first


def test_a_default_fit_hands_on_nothing_that_it_learnt():
    from latentpop.api.check import _options_of

    default = lp.load(Path(__file__).parents[1] / "inference/saved/version-3")
    assert _options_of(default) == {"populations": 1, "stimuli": default.stimuli or None}


def test_a_held_out_units_test_spikes_do_not_reach_its_prediction(spikes, right, monkeypatch):
    test = lp.simulate(circuit(), 1, observe=8, seed=1).recording
    predicted, effort = [], {"inferences": 1, "readout_seconds": 1, "unit_folds": 2}

    def keep(expected, counts):
        predicted.append(expected)
        return np.zeros(counts.shape)

    monkeypatch.setattr(heldout.cosmoothing, "gains", keep)
    for recording in (test, without(test, (test.unit_index == 0) & (test.times > 0.2))):
        heldout.cosmooth(right, recording, 0.02, np.random.default_rng(0), **effort)
    same = [np.array_equal(*pair) for pair in zip(predicted[:4], predicted[4:], strict=True)]
    # Both methods are unmoved where unit 0 is held out, and moved where it is held in.
    assert same in ([True, True, False, False], [False, False, True, True])


def test_the_command_checks_a_saved_fit(right, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(heldout, "cosmooth", partial(heldout.cosmooth, inferences=1, unit_folds=2))
    right.save(tmp_path)
    with pytest.raises(SystemExit) as end:
        main(["check", str(tmp_path), "--folds", "2", "--jobs", "1", "--out", str(tmp_path)])
    said = capsys.readouterr()
    assert end.value.code == 0, said.err
    assert "No check found a clear misfit" in said.out
    folds = np.genfromtxt(tmp_path / "check-folds.csv", delimiter=",", names=True)
    assert folds["test_spikes"].sum() == right.recording.num_spikes
    assert (folds["log_likelihood"] > folds["constant_rate"]).all()
    assert (folds["cosmoothing"] > 0).all()
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")
    assert lp.load(tmp_path).recording == right.recording


def test_blocks_of_a_long_trial_drop_the_models_start():
    options = {"network": circuit(initial_rate=5.0)}
    tasks = heldout.plan(poisson(0, seconds=30), options, 3, 0.02, 0)
    assert [task.options["network"] for task in tasks] == [circuit()] * 3
    assert sorted(trial for task in tasks for trial in task.test.trial_ids) == list(range(6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be"),
        ({"folds": 20}, "too short for 20 folds"),
        ({"bin": 2}, "narrower bin"),
        ({"populations": 2}, "brings its own populations"),
    ],
)
def test_a_check_that_cannot_work_is_refused(right, options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.check(right, **options)


@pytest.mark.slow
def test_a_right_model_is_rarely_warned_of():
    warned = 0
    for seed in range(20):
        spikes = lp.simulate(circuit(), 5, observe=8, seed=seed).recording
        warned += bool(review.review(quiet_fit(spikes, network=circuit()), seed).warnings)
    assert warned <= 1


@pytest.mark.parametrize("count", [10, 40, 1000])
def test_the_rescaling_test_is_that_of_kolmogorov_and_smirnov(count):
    scales = np.linspace(1, 1 + 5 / count**0.5, 12)
    rescaled = list(np.random.default_rng(0).exponential(scales[:, None], (12, count)))
    table = review.rescaling_table(range(12), rescaled)
    exact = stats.ks_1samp(rescaled, stats.expon.cdf, axis=1)
    assert table["distance"].to_numpy() == pytest.approx(exact.statistic)
    assert table["p_value"].to_numpy() == pytest.approx(exact.pvalue, abs=0.005)
