"""Contrasts, explanations and their pooling, each against a closed form or a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import latentpop as lp
from latentpop.inference.changes import explanations, log_density_at_zero
from latentpop.inference.conditions import choose_varying, gather
from latentpop.inference.contrasts import COLUMNS, statistic_contrasts
from latentpop.inference.pooling import pool, random_effects


def contrasts(spikes, by=None):
    split = gather(spikes, by, None)
    return statistic_contrasts(split, split.comparable()).set_index("name")


def test_the_statistics_are_those_that_were_built_in(spikes_of, telegraph):
    random, truths, recordings = np.random.default_rng(0), [], {}
    for name, (rate, spread, depth, tau) in {
        "a": (8, 0.2, 0.5, 0.3),
        "b": (12, 0.6, 0.9, 0.15),
    }.items():
        own = rate * (1 + spread * np.resize([-1, 1], 20))
        recordings[name] = spikes_of(own * (1 + depth * telegraph(1, 60_000, tau, random)), random)
        kept = 2 * (tau / 0.1) ** 2 * (0.1 / tau + np.expm1(-0.1 / tau))  # by a mean over 100 ms
        # A bin of 20 ms lowers the peak of the correlogram by a third of its width.
        truths.append(
            [rate, spread * (20 / 19) ** 0.5, depth**2 * kept, tau * np.log(2) + 0.02 / 3]
        )
    found = contrasts(recordings).loc[["rate", "rate_spread", "shared_fluctuations", "time_scale"]]
    assert found["reference"].to_numpy() == pytest.approx(truths[0], rel=0.1)
    assert (found["reference"] + found["estimate"]).to_numpy() == pytest.approx(truths[1], rel=0.1)
    assert found["ratio"].to_numpy() == pytest.approx(1 + found["estimate"] / found["reference"])
    assert ((found["lower"] > 0) == (found["ratio_lower"] > 1)).all()
    assert (found["lower"] * found["upper"] > 0).all()


def test_a_noisy_electrode_is_no_change_and_its_condition_is_named(up_and_down, poisson_trains):
    trains, noise = poisson_trains(up_and_down(60), 11), poisson_trains(np.full(60_000, 200), 1, 1)
    spikes = {
        name: lp.Recording.from_trains(own, duration=60)
        for name, own in {"a": trains, "b": [*trains[:10], *noise]}.items()
    }
    assert contrasts(spikes).loc["rate", "ratio"] == pytest.approx(1)
    (note,) = gather(spikes, None, None).recording.notes
    assert (note.code, note[:21]) == ("artefacts", "In b: Left out 1 unit")


def test_slow_drift_is_not_taken_for_a_change(spikes_of, telegraph):
    # Counting noise alone would give an interval that is a fifth as wide as this drift needs.
    random = np.random.default_rng(0)
    claims = []
    for _ in range(40):
        rates = np.full(6, 20.0) * (1 + 0.3 * telegraph(2, 6000, 1.5, random))
        spikes = spikes_of(rates, random).with_trial_labels({"x": ["a", "b"]})
        row = contrasts(spikes, "x").loc["rate"]
        claims.append(row["lower"] * row["upper"] > 0)
    assert sum(claims) <= stats.binom.ppf(0.95, 40, 0.1)


def test_drift_cancels_between_interleaved_trials(spikes_of):
    random = np.random.default_rng(0)
    rates = np.linspace(5, 25, 192) * np.resize([1, 1.1], 192)
    spikes = spikes_of(np.broadcast_to(rates[:, None, None], (192, 100, 10)), random)
    row = contrasts(spikes.with_trial_labels({"x": np.arange(192) % 2}), "x").loc["rate"]
    assert 1.02 < row["ratio_lower"] < 1.1 < row["ratio_upper"] < 1.2


def test_a_unit_that_one_condition_lacks_is_no_change(spikes_of):
    random = np.random.default_rng(0)
    both = spikes_of(np.broadcast_to([50.0, 5, 5, 5], (1, 6000, 4)), random)
    found = contrasts({"a": both, "b": both.select([1, 2, 3])})
    assert found["estimate"].dropna().abs().max() < 1e-9


def test_each_population_has_its_own_rows_and_what_is_undefined_is_flagged(spikes_of):
    random = np.random.default_rng(0)
    rates = np.broadcast_to([[[5.0, 5, 10]], [[5, 5, 30]]], (2, 6000, 3))
    found = contrasts(spikes_of(rates, random, "EEI").with_trial_labels({"x": [0, 1]}), "x")
    assert found.loc[["E.rate", "I.rate"], "ratio"].tolist() == pytest.approx([1, 3], rel=0.15)
    assert found.loc["I.shared_fluctuations", "flag"] == "not defined"
    assert (found["estimate"].isna() == (found["flag"] == "not defined")).all()


def test_the_explanations_have_the_evidence_of_a_linear_model():
    random = np.random.default_rng(0)
    slopes, seen = np.array([[4.0, 3, 0], [0, 2, 1], [1, 0, 0.3]]), np.array([3.0, -0.5, 1.0])
    covariance = np.linalg.inv(np.eye(3) + slopes.T @ slopes)
    draws = random.multivariate_normal(covariance @ slopes.T @ seen, covariance, 200_000)
    differs, chances = explanations(draws)
    priors = np.array([1 / 2, 2 / 21, 1 / 21, 1 / 14])[differs.sum(1)]
    spreads = [np.eye(3) + slopes[:, free] @ slopes[:, free].T for free in differs]
    exact = priors * [stats.multivariate_normal(cov=each).pdf(seen) for each in spreads]
    assert priors.sum() == pytest.approx(1)
    assert chances == pytest.approx(exact / exact.sum(), abs=0.01)


@pytest.mark.parametrize("zero", [0.2, 0.3, 0.5, 1.0])
def test_the_density_at_no_change_follows_a_skewed_posterior(zero):
    skewed = stats.lognorm(0.5)
    draws = skewed.rvs((20_000, 1), random_state=0) - zero
    exact = skewed.logpdf(zero) - stats.norm.logpdf(0)
    normal = stats.norm(draws.mean(), draws.std()).logpdf(0) - stats.norm.logpdf(0)
    assert abs(log_density_at_zero(draws) - exact) < 0.6 * abs(normal - exact) + 0.1


def test_the_shipped_circuits_vary_their_couplings_drives_and_inputs():
    culture, cortex = map(lp.Network.from_toml, ("culture", "cortex"))
    assert choose_varying(culture, None) == ["E.threshold", "E.coupling.E", "E.gain.noise"]
    assert len(choose_varying(cortex, None)) == 4 + 2 + 1
    assert choose_varying(culture, ["E.tau_syn, E.size"]) == ["E.size", "E.tau_syn"]
    slow = culture.fix({"E.threshold": 4, "E.coupling.E": 50, "E.gain.noise": 1})
    assert choose_varying(slow, None) == list(slow.unknowns)


def with_bounds(values, errors):
    return values[:, None] + stats.norm.ppf(0.95) * np.outer(errors + 0 * values, [0, -1, 1])


def test_equally_sure_preparations_pool_to_students_interval():
    values = np.array([0.3, 1.2, -0.4, 0.8, 2.0])
    pooled, tau = random_effects(with_bounds(values, 0.2))
    ends = stats.ttest_1samp(values, 0).confidence_interval(0.9)
    assert pooled == pytest.approx([values.mean(), *ends])
    assert tau == pytest.approx(np.sqrt(values.var(ddof=1) - 0.2**2))


@pytest.mark.parametrize("scatter", [0.2, 1.0])
def test_the_pooled_interval_holds_the_mean_of_the_preparations(scatter):
    random, held = np.random.default_rng(0), []
    for errors in random.uniform(0.1, 0.6, (1000, 8)):
        values = random.normal(1, np.hypot(errors, scatter))
        (_, lower, upper), _ = random_effects(with_bounds(values, errors))
        held.append(lower < 1 < upper)
    assert 0.87 < np.mean(held) < 0.96


def test_ratios_are_pooled_by_their_logarithm_whatever_the_sign():
    rows = []
    for reference, ratio in [(-10.0, 1.5), (-1000.0, 6.0), (-100.0, 3.0)]:
        ratios = ratio * np.array([1, 0.9, 1 / 0.9])
        change = reference * (ratios - 1)
        rows.append(("drug", "J", *change[[0, 2, 1]], reference, *ratios, 1, "circuit", ""))
    row = pool(pd.DataFrame(rows, columns=COLUMNS)).iloc[0]
    assert row[["ratio", "reference", "estimate"]].tolist() == pytest.approx([3, -100, -200])
    assert row["lower"] < row["estimate"] < row["upper"]
    assert (row["preparations"], row["rose"]) == (3, 0)
