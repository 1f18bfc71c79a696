"""A circuit beside the default model, and the scores by block on which that rests."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop.inference.blocks import Blocks, without_close_spikes
from latentpop.inference.markov.fitted import block_log_likelihoods
from latentpop.inference.markov.likelihood import HMM, Clock
from latentpop.inference.markov.segments import Stimulation, Trains
from latentpop.inference.particles import reference
from latentpop.inference.particles.fitted import FittedByParticles
from latentpop.inference.particles.settings import Settings
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.parameters import VARYING
from latentpop.report.verdict import on_misfits
from latentpop.simulation.renewal import AGES
from latentpop.support.progress import unreported


def known(network, recording, population=0):
    """The posterior of a circuit without unknowns."""
    offsets = np.zeros((1, recording.num_units, len(VARYING)))
    homes = np.full(recording.num_units, population)
    return FittedByParticles(network, np.zeros((1, 0)), offsets, homes, 0.001, StimulusTimes())


def judge(recording, network, fitted=None):
    fitted, random = fitted or known(network, recording), np.random.default_rng(0)
    found = reference.reference_for(recording, fitted, random, unreported)
    assert np.isfinite(found.table[["estimate", "standard_error"]].to_numpy(float)).all()
    return found._replace(table=found.table.set_index("quantity"))


def poisson(rate):
    cell = {"size": 200, "tau_mem": 0.01, "resting_potential": 0, "threshold": -math.log(rate)}
    return lp.Network({"E": cell})


def poisson_spikes(rates, durations):
    random, rows = np.random.default_rng(0), []
    for trial, seconds in enumerate(durations):
        for unit, rate in enumerate(rates):
            times = random.uniform(0, seconds, random.poisson(rate * seconds))
            rows += [(time, unit, trial) for time in times]
    times, units, trials = zip(*rows, strict=True)
    return lp.Recording(
        times, units, trials=trials, duration=list(durations), unit_ids=range(len(rates))
    )


def test_both_kinds_of_model_give_the_density_of_a_poisson_process_in_every_block():
    rate, raw = 5.0, poisson_spikes([5, 5], [16.013, 0.3, 2])
    recording = without_close_spikes(raw, np.full(2, 0.001))
    blocks = Blocks(recording)
    times, trial = recording.times[:, None], recording.trial_index[:, None]
    counts = ((trial == blocks.trial) & (times >= blocks.start) & (times < blocks.stop)).sum(0)
    expected = counts * math.log(rate) - 2 * rate * (blocks.stop - blocks.start)
    assert counts.sum() == recording.num_spikes

    one, zero = np.ones((1, 1)), np.zeros((1, 1))
    hmm = HMM(
        *(np.full((2, 1), math.log(rate)), np.zeros((2, len(AGES) - 1)), one, np.ones((2, 1))),
        *(zero, zero, np.ones(1), np.zeros((1, 0))),
    )
    trains = Trains(recording, 0.01, np.ones(2), Stimulation())
    switching = block_log_likelihoods(hmm, Clock(0.01, np.zeros(2, int)), trains, blocks)
    assert switching == pytest.approx(expected, abs=0.01)
    fitted, random = known(poisson(rate), recording), np.random.default_rng(0)
    # A step holds one spike at most, which is worth half its expected count to each.
    filtered = fitted.log_likelihoods(recording, blocks, random, effort=(2, 32))
    assert filtered == pytest.approx(expected, abs=0.1)


def test_a_spike_is_close_only_to_the_last_one_that_was_kept():
    times = [0.1, 0.103, 0.106, 0.108, 0.101, 0.102, 0.109]
    recording = lp.Recording(times, [*"aaaabba"], trials=[0] * 6 + [1], duration=1)
    kept = without_close_spikes(recording, np.array([0.005, 0.001]))
    assert kept.times.tolist() == [0.1, 0.101, 0.102, 0.106, 0.109]


def test_an_unknown_counts_as_far_as_the_spikes_narrowed_it(circuit):
    wide, random = {"low": 0, "high": 6}, np.random.default_rng(0)
    values = np.column_stack([random.uniform(0, 6, 4000), random.normal(3, 0.01, 4000)])
    recording = poisson_spikes([5, 5, 5], [1])
    fitted = known(circuit(gain=wide, threshold=wide), recording)
    assert replace(fitted, values=values).optimism(recording) == pytest.approx(1, abs=0.05)
    assert replace(fitted, values=values[:1]).optimism(recording) == 2


def test_the_share_has_its_stated_error_and_a_half_seldom_warns():
    random, shares, alarms = np.random.default_rng(0), [], 0
    for _ in range(500):
        default = random.normal(10, 5, 24)
        terms = reference.Terms(default, 0.5 * default + random.normal(0, 4, 24), 1000)
        shares.append(terms.share())
        alarms += terms.falls_short(default)
    estimates, errors = np.transpose(shares)
    assert estimates.std() == pytest.approx(errors.mean(), rel=0.15)
    assert alarms <= 15


def test_a_circuit_that_clearly_gains_from_the_units_own_thresholds_warns():
    nothing, steady = np.zeros(24), np.ones(24)
    patched = reference.Terms(nothing, 5 * steady, 1000)
    for gain, warns in ((1, True), (4, True), (4.8, False), (5, False)):
        written = patched._replace(circuit=gain * steady)
        assert reference.describe(written, patched).note.needs_care == warns


def test_the_true_circuit_achieves_the_gain_and_one_without_its_input_does_not(circuit):
    recording = lp.simulate(circuit(gain=3.0), 10, observe=10).recording
    true, wrong = (judge(recording, circuit(gain=gain)) for gain in (3.0, 0.0))
    assert not true.note.needs_care
    assert true.table["estimate"]["share"] > 0.8
    assert wrong.table["estimate"]["share"] < 0.2
    assert wrong.note.severity == "alarm"


def test_a_right_circuit_is_not_rejected_for_what_its_units_own_thresholds_lose(circuit):
    recording = lp.simulate(network := circuit(gain=3.0), 10, observe=10).recording
    fitted = known(network, recording)
    fitted.offsets[0, :, 0] = np.tile([-2, 2], 5)
    found = judge(recording, network, fitted)
    assert found.table["estimate"]["circuit_gain_with_own_thresholds"] < 0
    assert found.note.code == "reference"


def test_no_share_is_given_where_there_is_nothing_to_gain():
    # One unit is silent, and one population has none.
    cells = poisson(10).to_dict()["populations"]["E"]
    recording = poisson_spikes([10, 10, 10, 0], [8])
    network = lp.Network({"unseen": cells, "E": cells | {"threshold_spread": 0.01}})
    fitted = known(network, recording, population=1)
    fitted.offsets[0, 3, 0] = 5.0
    found = judge(recording, network, fitted)
    assert list(found.table.index) == ["default_gain", "circuit_gain"]
    assert not found.note.needs_care
    assert "the data cannot tell" in found.note


def test_few_spikes_end_in_a_remark_and_a_failure_in_a_warning(monkeypatch):
    few = judge(poisson_spikes([10], [2]), poisson(10))
    assert few.table.empty
    assert "too few" in few.note
    assert not few.note.needs_care
    monkeypatch.setattr(reference, "rival_terms", lambda *_, **__: 1 / 0)
    failed = judge(poisson_spikes([100], [2]), poisson(10)).note
    assert "ZeroDivisionError" in failed
    assert (failed.code, failed.severity) == ("reference_failed", "warning")


def test_a_sample_is_bounded_and_keeps_its_spikes_beside_their_stimuli():
    events = np.arange(0.35, 3000, 0.7)
    recording = lp.Recording(events + 0.01, np.zeros(len(events), int), duration=3000)
    stimulus_times = StimulusTimes.from_tables({"click": pd.DataFrame({"time": events})}, recording)
    sample, moved = reference.sample_time(recording, stimulus_times, Settings())
    assert sample.durations.sum() == 60
    for trial in sample.trial_ids:
        times = moved.timing("click", trial).times + 0.01
        inside = times[(times >= 0) & (times < sample.durations[trial])]
        assert sample.times[sample.trial_index == trial] == pytest.approx(inside)
    units = reference.even_units(np.arange(300) % 3, np.arange(300.0), most=30)
    assert np.bincount(units % 3).tolist() == [10, 10, 10]


def test_a_fit_of_identical_neurons_to_unlike_units_warns_and_keeps_its_table(tmp_path):
    cells = poisson(10).to_dict()["populations"]["E"] | {"threshold": {"low": -5, "high": 0}}
    recording = without_close_spikes(poisson_spikes([3, 10, 60], [4]), np.full(3, 0.001))
    with pytest.warns(lp.FitWarning, match="units differ more than its neurons can"):
        fit = lp.fit(recording, network=lp.Network({"E": cells}))
    gains = fit.reference.set_index("quantity")["estimate"]
    rates = recording.rates
    pooled = (rates * np.log2(rates.mean() / rates)).sum() / rates.sum()
    assert gains["circuit_gain"] < 0.8 * pooled
    # All that the circuit knows beyond the rates is that a step of 1 ms holds one spike at most.
    dead_time = (rates**2).sum() * 0.0005 / rates.sum() / math.log(2)
    assert gains["circuit_gain_with_own_thresholds"] == pytest.approx(dead_time, abs=0.05)
    assert on_misfits(fit, None).state == "bad"
    assert "circuit_gain" in fit.summary()
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(lp.load(tmp_path).reference, fit.reference, check_exact=True)
    assert "Gain of this circuit" in (tmp_path / "report.html").read_text("utf-8")
