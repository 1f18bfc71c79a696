"""A unit's silence counts only while it is observed, in every method."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop.inference.markov.likelihood import HMM, Clock, Likelihood
from latentpop.inference.markov.segments import Stimulation, Trains, cut_trials
from latentpop.simulation.renewal import AGES

CELL = {"size": 100, "tau_mem": 0.002, "resting_potential": 0.0}


def test_the_exact_likelihood_of_constant_rates_and_its_slopes():
    whole = lp.Recording([0.1, 0.5, 0.2, 0.9], [0, 0, 1, 1], duration=1)
    recording = whole.with_observed({1: [(0, 0.304), (0.75, 1)]})
    trains = Trains(recording, 0.01, np.ones(2), Stimulation())
    likelihood = Likelihood(
        trains.batches(cut_trials(recording, 0.01)), Clock(0.01, np.zeros(2, int))
    )
    rates, one, none = np.array([3.0, 5.0]), np.ones((1, 1)), np.zeros((1, 1))
    recovery = np.zeros((2, len(AGES) - 1))
    hmm = HMM(
        np.log(rates)[:, None], recovery, one, np.ones((2, 1)), none, none, one[0], none[:, :0]
    )
    value, slopes = likelihood.value_and_gradient(hmm)
    assert value == pytest.approx(2 * np.log(rates).sum() - rates @ [1, 0.554], abs=1e-4)
    for slope in (slopes.log_rate, slopes.recovery):
        assert slope.sum(1) == pytest.approx(2 - rates * [1, 0.554], abs=1e-4)


@pytest.fixture(scope="module")
def rate(up_and_down):
    return up_and_down(40)


@pytest.fixture(scope="module")
def drifting(rate, poisson_trains):
    """Four units are lost halfway, and a fifth is found then."""
    trains = poisson_trains(rate, 10)
    kept = [own[own < 20] for own in trains[:4]] + [trains[4][trains[4] > 20], *trains[5:]]
    return lp.Recording.from_trains(kept, duration=40)


def test_the_default_fit_rests_on_the_units_that_are_present(drifting, rate, tmp_path):
    with pytest.warns(lp.FitWarning, match="5 units stopped or started"):
        fit = lp.fit(drifting)
    found, true = fit.activity["rate"].to_numpy().reshape(2, -1), rate.reshape(2, -1, 10).mean(2)
    assert found.mean(1) == pytest.approx(true.mean(1), rel=0.1)
    assert np.corrcoef(found.ravel(), true.ravel())[0, 1] > 0.85
    halves = [*[true[0].mean()] * 4, true[1].mean(), *[rate.mean()] * 5]
    assert fit.units["rate"].to_numpy() == pytest.approx(halves, rel=0.3)
    fit.save(tmp_path)
    assert "No clear misfit" in (tmp_path / "report.html").read_text()
    assert lp.load(tmp_path).recording == fit.recording
    with pytest.warns(lp.FitWarning, match="stopped or started"):
        pd.testing.assert_frame_equal(fit.infer(drifting), fit.activity)


def test_recordings_without_a_common_unit_share_a_fit(rate, poisson_trains, quiet_fit):
    days = [
        lp.Recording.from_trains(
            {f"{day}{n}": own for n, own in enumerate(poisson_trains(half, units, units))},
            duration=20,
        )
        for day, half, units in zip("ab", rate.reshape(2, -1), (10, 5), strict=True)
    ]
    fit = quiet_fit(lp.Recording.join(days))
    found, true = fit.activity["rate"].to_numpy().reshape(2, -1), rate.reshape(2, -1, 10).mean(2)
    assert found.mean(1) == pytest.approx(true.mean(1), rel=0.15)
    assert min(np.corrcoef(*pair)[0, 1] for pair in zip(found, true, strict=True)) > 0.7
    assert fit.correction["checked"].all()


def test_a_particle_fit_counts_only_the_observed_time(poisson_trains, quiet_fit):
    whole = lp.Recording.from_trains(poisson_trains(np.full(6000, 20), 6), duration=6)
    recording = whole.with_observed(dict.fromkeys(range(4), (0, 1.5)))
    network = lp.Network({"E": CELL | {"threshold": {"low": -6, "high": 0}}})
    fit = quiet_fit(recording, network=network, method="particle")
    mean = recording.num_spikes / recording.observed.sum()
    assert np.exp(-fit.parameters["estimate"][0]) == pytest.approx(mean, rel=0.12)
    with pytest.raises(lp.InputError, match="needs every unit to be observed"):
        lp.fit(recording, network=network, method="baum-viterbi")


def test_a_check_uses_the_part_without_gaps(drifting):
    with pytest.warns(lp.FitWarning) as said:
        checked = lp.check(drifting, folds=2, jobs=1)
    assert any("in which none has a gap" in str(each.message) for each in said)
    assert not checked.warnings


def test_a_method_is_never_ignored(drifting):
    model = lp.Network.from_toml(Path(__file__).parents[2] / "data" / "switching.toml")
    with pytest.raises(lp.InputError, match="method='particle' covers neither"):
        lp.fit(drifting, network=model, method="particle")
