import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import latentpop as lp
from latentpop.validation import cosmoothing, splits
from latentpop.validation.baseline import smooth


def bits_per_spike(expected, counts):
    return cosmoothing.gains(expected, counts).sum() / np.nansum(counts)


def test_the_score_is_the_poisson_likelihood_above_each_units_mean():
    random = np.random.default_rng(0)
    expected = random.gamma(2, 0.5, (4, 30, 3)) * [1, 2, 5]
    counts = random.poisson(expected).astype(float)
    counts[0, :7, 1] = np.nan
    null = np.nanmean(counts, (0, 1))
    gain = np.nansum(stats.poisson.logpmf(counts, expected) - stats.poisson.logpmf(counts, null))
    assert bits_per_spike(expected, counts) == pytest.approx(gain / np.nansum(counts) / np.log(2))
    assert bits_per_spike([[0.5], [1.5]], [[0], [2]]) == pytest.approx(np.log2(1.5))
    assert bits_per_spike([[0.0]], [[1]]) == pytest.approx(np.log2(1e-9 * np.e))


@pytest.mark.parametrize(
    ("expected", "counts", "message"),
    [
        ([[-1.0]], [[1]], "not negative"),
        ([[np.nan]], [[1]], "finite"),
        ([[1.0, 1.0]], [[1]], "shape"),
    ],
)
def test_what_cannot_be_scored_is_refused(expected, counts, message):
    with pytest.raises(lp.InputError, match=message):
        cosmoothing.gains(expected, counts)


def test_the_readout_is_the_optimum_that_a_general_solver_finds():
    random = np.random.default_rng(1)
    features = random.normal(size=(5000, 2))
    features = (features - features.mean(0)) / features.std(0)
    counts = random.poisson(np.exp(features @ [[2.0, 0.1], [-0.5, 0.3]] - 2))
    readout = cosmoothing.fit_readout(features, counts, [10.0])
    for unit in range(2):

        def loss(w, unit=unit):
            rate = np.exp(w[0] + features @ w[1:])
            return 5 * w[1:] @ w[1:] - stats.poisson.logpmf(counts[:, unit], rate).sum()

        best = optimize.minimize(loss, np.zeros(3)).x
        assert readout.weights[:, unit] == pytest.approx(best, abs=1e-3)


def test_silent_units_and_constant_or_wild_features_give_finite_counts():
    features = np.column_stack([np.full(50, 3.3), np.arange(50.0)])
    counts = np.column_stack([np.zeros(50), np.arange(50) // 10])
    expected = cosmoothing.cosmooth([(features, features * 1e6)], counts)
    assert (expected[:, 0] < 0.01).all()
    assert 3 < expected[:, 1].max() < 6


def test_smoothing_comes_near_the_true_rates_and_gains_nothing_from_noise():
    random = np.random.default_rng(2)
    times = np.arange(60_000) / 1000
    rate = 10 * np.exp(np.sin(2 * np.pi * times))
    trains = [times[random.random(len(times)) < rate / 1000] for _ in range(8)]
    trains += [np.sort(random.uniform(0, 60, 700)) for _ in range(8)]
    recording = lp.Recording.from_trains(trains, duration=60)
    parts = [splits.cut(recording, [splits.Segment(0, *ends)]) for ends in ((0, 40), (40, 60))]
    seen, new = (cosmoothing.count_spikes(part, 0.02) for part in parts)
    held_in = [part.select(range(6)) for part in parts]
    candidates = list(cosmoothing.smoothing_candidates(*held_in, 0.02))
    expected = cosmoothing.cosmooth(candidates, seen[:, 6:8])
    true = np.tile(rate[40_000:].reshape(-1, 20).sum(1)[:, None] / 1000, 2)
    best = bits_per_spike(true, new[:, 6:8])
    assert 0.7 * best < bits_per_spike(expected, new[:, 6:8]) < best
    # One unit's 230 test spikes scatter by about 0.01 bits, so eight are scored together.
    noise = [cosmoothing.cosmooth(candidates, seen[:, [unit]]) for unit in range(8, 16)]
    assert -0.02 < bits_per_spike(np.hstack(noise), new[:, 8:]) < 0.005


def test_counts_and_features_share_their_rows_in_trials_of_any_length():
    recording = lp.Recording(
        [0.05, 0.1, 0.24, 0.02, 0.15],
        ["a", "b", "a", "a", "b"],
        trials=["x", "x", "x", "y", "z"],
        duration=[0.25, 0.05, 0.2],
    )
    counts = cosmoothing.count_spikes(recording, 0.1)
    assert counts.tolist() == [[1, 0], [0, 1], [0, 0], [0, 1]]
    table = smooth(recording, 0.1, 0, ["A", "B"])
    assert cosmoothing.activity_features(table, recording, 0.1) == pytest.approx(10 * counts)


@given(st.lists(st.floats(2, 200), min_size=1, max_size=7), st.integers(2, 4), st.integers(0, 1000))
def test_every_spike_is_tested_once_and_never_trains_its_own_fold(durations, folds, seed):
    random = np.random.default_rng(seed)
    # Each spike has a unit of its own, and some lie on the ends and on likely borders.
    shares = np.array([0, 0.25, 1 / 3, 0.5, 1, random.random()])
    times, trials = np.outer(durations, shares).ravel(), np.arange(len(durations)).repeat(6)
    recording = lp.Recording(times, np.arange(len(times)), trials=trials, duration=durations)
    tested = []
    for fold in splits.split_time(recording, folds, random):
        training, test = splits.cut(recording, fold.training), splits.cut(recording, fold.test)
        assert sorted([*training.unit_index, *test.unit_index]) == list(range(len(times)))
        assert training.durations.sum() + test.durations.sum() == pytest.approx(sum(durations))
        tested += test.unit_index.tolist()
    assert sorted(tested) == list(range(len(times)))


def test_whole_trials_keep_their_ids_and_labels():
    recording = lp.Recording(
        [0.1, 0.2], ["u", 7], trials=["b", "a"], populations={"u": "E"}, duration=1
    )
    assert splits.cut(recording, [splits.Segment(1, 0, 1)]) == recording.select(trials="b")


def test_units_are_dealt_out_and_sampled_by_group():
    random, groups = np.random.default_rng(0), np.array(["E"] * 9 + ["I"] * 3)
    folds = splits.split_units(groups, 3, random)
    assert sorted(np.concatenate(folds)) == list(range(12))
    assert [list(groups[fold]).count("I") for fold in folds] == [1, 1, 1]
    assert list(groups[splits.sample_units(groups, 7, random)]) == ["E"] * 4 + ["I"] * 3


@pytest.mark.parametrize("durations", [[3600], [1.5] * 500, [600, 600]])
@pytest.mark.parametrize("openings", [False, True])
def test_a_sample_of_time_keeps_to_its_budget(durations, openings):
    recording = lp.Recording([0.1], [0], trials=[0], duration=dict(enumerate(durations)))
    segments = splits.sample_time(recording, 30, np.random.default_rng(0), openings=openings)
    assert sum(stop - start for _, start, stop in segments) == pytest.approx(30, abs=1)
    assert not openings or all(segment.start == 0 for segment in segments)
