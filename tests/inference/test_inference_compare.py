"""Ranking fits of the same spikes."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import latentpop as lp
from latentpop.inference.particles.fitted import FittedByParticles
from latentpop.inference.particles.settings import Settings
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.parameters import VARYING

SAVED = Path(__file__).parent / "saved"
RATE, UNITS, SECONDS = 12.0, 6, 8


def spikes(seed, seconds=SECONDS):
    """Independent units that fire in steps of 1 ms, as the circuits below do."""
    step, unit = np.nonzero(
        np.random.default_rng(seed).random((1000 * seconds, UNITS)) < RATE / 1e3
    )
    return lp.Recording((step + 0.5) / 1e3, unit, duration=seconds)


def constant(rate, recording, **keys):
    """A fit without fitting, of Poisson neurons."""
    cell = {"size": 200, "tau_mem": 0.01, "resting_potential": 0, "threshold": -math.log(rate)}
    arrays = {
        "values": np.zeros((1, 0)),
        "offsets": np.zeros((1, UNITS, len(VARYING))),
        "population": np.zeros(UNITS, int),
        "step": np.array(0.001),
    }
    model = lp.Network({"E": cell | keys})
    fitted = FittedByParticles.from_arrays(arrays, model, UNITS, StimulusTimes())
    fitted = replace(fitted, settings=Settings(filter_budget=0))
    return replace(lp.load(SAVED / "version-1"), recording=recording, _fitted=fitted)


def test_differences_and_their_errors_are_those_of_poisson_processes():
    recording = spikes(0)
    rates = {"far": 2 * RATE, "true": RATE, "near": 1.02 * RATE}
    table = lp.compare({name: constant(rate, recording) for name, rate in rates.items()})
    assert table["verdict"].tolist() == ["best", "cannot tell", "worse"]
    count, best, far = recording.num_spikes, rates[table["fit"][0]], table.iloc[2]
    ratio = math.log(2 * RATE / best)
    expected = count * ratio - (2 * RATE - best) * UNITS * SECONDS
    assert far["fit"] == "far"
    assert far["difference"] == pytest.approx(expected, rel=0.03)
    assert far["difference_error"] == pytest.approx(ratio * math.sqrt(count), rel=0.35)
    assert far["bits_per_spike"] == pytest.approx(far["difference"] / count / math.log(2))


def test_more_parameters_do_not_win_and_new_spikes_agree(quiet_fit):
    gaps, errors = [], []
    for seed in (1, 3, 5):
        recording, new = spikes(seed), spikes(seed + 1, 3 * SECONDS)
        fits = {"default": quiet_fit(recording), "true": constant(RATE, recording)}
        own, fresh = (lp.compare(fits, spikes=given).set_index("fit") for given in (None, new))
        seen = own["log_likelihood"] + own["penalty"]
        assert seen["default"] == pytest.approx(fits["default"].score(recording), abs=0.01)
        assert seen["default"] > seen["true"]
        assert not fresh["penalty"].any()
        gaps.append([t["difference"]["default"] - t["difference"]["true"] for t in (own, fresh)])
        errors.append(own["difference_error"].max())
    own_gap, fresh_gap = np.mean(gaps, 0)
    assert max(own_gap, fresh_gap) < 0
    assert abs(own_gap - fresh_gap / 3) < 2 * np.mean(errors)
    assert fits["default"].reference is None


def test_spikes_that_one_circuit_cannot_produce_are_left_out_for_all():
    recording = spikes(0)
    fits = constant(RATE, recording), constant(RATE, recording, refractory=0.004)
    with pytest.warns(lp.FitWarning, match="0.004 s in fit 2"):
        table = lp.compare(*fits).set_index("fit")
    kept = 0
    for unit in range(UNITS):
        last = -1.0
        for time in recording.times[recording.unit_index == unit]:
            if time - last > 0.0039:
                kept, last = kept + 1, time
    chance, steps = -math.expm1(-RATE / 1e3), 1000 * UNITS * SECONDS
    expected = kept * math.log(1e3 * chance) + (steps - kept) * math.log(1 - chance)
    assert table["log_likelihood"]["fit 1"] == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_saved_fit_cannot_be_told_from_itself(version):
    fit = lp.load(folder := SAVED / f"version-{version}")
    table = lp.compare(folder, fit)
    assert table["fit"].tolist() == [str(folder), "fit 2"]
    assert table["verdict"].tolist() == ["best", "cannot tell"]
    assert table["difference"].tolist() == [0, 0]
    assert table["penalty"][0] > 0
    assert fit.reference is None


def test_what_cannot_be_compared_is_named():
    recording = spikes(0)
    fit, shifted = constant(RATE, recording), recording.times + 1e-4
    others = {
        "only one of them has the unit 5": recording.select(range(5)),
        r"they have \d+ and \d+ spikes": spikes(1),
        "a trial lasts 8 s in one and 9 s": lp.Recording(shifted, recording.unit_index, duration=9),
        "the times of the spikes differ": lp.Recording(shifted, recording.unit_index, duration=8),
    }
    for cause, other in others.items():
        with pytest.raises(lp.InputError, match=f"a and b are fits of different spikes: {cause}"):
            lp.compare({"a": fit, "b": constant(RATE, other)})
    refused = {
        "none was given": (),
        "only fit 1 was given": (fit,),
        "fit 2 is a Recording, not a fit": (fit, recording),
        "There is no nowhere": (fit, "nowhere"),
        "twice is given twice": ("twice", "twice"),
    }
    for cause, fits in refused.items():
        with pytest.raises(lp.InputError, match=cause):
            lp.compare(*fits)
    options = {
        "are those that were fitted": {"spikes": recording.select(range(UNITS)[::-1])},
        "belong to new spikes": {"stimuli": {"click": 0.5}},
        "has a stimulus 'click'": {"spikes": spikes(1), "stimuli": {"click": 0.5}},
        "fit 1: The fit has never seen": {"spikes": lp.Recording([0.1], ["x"], duration=1)},
    }
    for cause, given in options.items():
        with pytest.raises(lp.InputError, match=cause):
            lp.compare(fit, fit, **given)
