"""Rescaled intervals and replicas of a fit, against the neurons that it was fitted to."""

import numpy as np
import pytest
from scipy.stats import kstest

import latentpop as lp
from latentpop.inference.particles.smoother import Ensemble, infer_activity
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.validation.baseline import correlation
from latentpop.validation.review import quick_activity


def test_rescaled_intervals_are_exponential_only_under_the_right_model(fitted, circuit):
    random = np.random.default_rng(0)
    right = np.concatenate(fitted._fitted.rescaled_intervals(fitted.recording, random))
    assert len(right) == pytest.approx(fitted.recording.num_spikes, rel=0.01)
    assert kstest(right, "expon").pvalue > 0.01
    regular = lp.simulate(circuit(gain=0.1, resting_potential=20, threshold=14), 5).recording
    wrong = fitted._fitted_for(regular, warn=False).rescaled_intervals(regular, random)
    assert kstest(np.concatenate(wrong), "expon").pvalue < 1e-6


def test_replicas_keep_each_units_own_rate(fitted):
    chosen = fitted.recording.select(units=fitted.recording.unit_ids[::-1][:8])
    replicas = fitted._replicas(chosen, 8, np.random.default_rng(0))
    assert all(replica.unit_ids == chosen.unit_ids for replica in replicas)
    rates = np.mean([replica.rates for replica in replicas], 0)
    assert np.corrcoef(rates, chosen.rates)[0, 1] > 0.9
    assert rates.mean() == pytest.approx(chosen.rates.mean(), rel=0.3)


def test_quick_activity_is_close_to_the_full_one(fitted):
    quick = quick_activity(fitted, fitted.recording, fitted.bin, np.random.default_rng(0))
    assert correlation(quick, fitted.activity) > 0.97


def test_draws_that_lose_the_spikes_do_not_spoil_the_activity(circuit, truth):
    tables = circuit(threshold_spread=0.5).to_dict() | {"coupling": {"E": {"E": {"high": 900}}}}
    model, offsets = lp.Network.from_dict(tables), np.zeros((8, 10, 4))
    offsets[..., 0] = truth.units["threshold"].to_numpy() - 2.5

    def r_with(couplings):
        values, random = np.array(couplings)[:, None], np.random.default_rng(0)
        ensemble = Ensemble(model, values, offsets, np.zeros(10, int), 0.001, StimulusTimes())
        found = infer_activity(ensemble, truth.recording, 0.02, random, effort=(8, 64))
        return found[0]["rate"].corr(truth.activity["rate"])

    assert r_with([0.0] * 4 + [200.0] * 4) > r_with([0.0] * 8) - 0.02
