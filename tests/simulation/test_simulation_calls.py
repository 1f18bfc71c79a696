"""`simulate` as users call it: arguments, tables, files and seeds."""

import random
import re

import numpy as np
import pandas as pd
import pytest
import torch

import latentpop as lp

CELL = {"tau_mem": 0.02, "resting_potential": 14.4, "threshold": 8.0, "refractory": 0.002}
NETWORK = lp.Network(
    {"E": {**CELL, "size": 37, "threshold_spread": 0.5}, "I": {**CELL, "size": 5}},
    {"E": {"I": -2}, "I": {"E": 2}},
)
LEVELS = ("micro", "meso")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"network": "model.toml"}, "Network.from_toml"),
        ({"network": lp.Network({"E": {**CELL, "size": {}}})}, "unknown values (E.size)"),
        ({"duration": 0}, "duration must be a positive"),
        ({"duration": np.inf}, "duration must be a positive"),
        ({"duration": 1e12}, "GB of memory"),
        ({"level": "macro"}, "'micro' or 'meso', not 'macro'"),
        ({"observe": 6}, "Cannot observe 6 neurons of I, whose size is 5"),
        ({"observe": -1}, "observe must be a whole number"),
        ({"observe": {"X": 1}}, "'X', which the model lacks"),
        ({"trials": 0}, "trials must be a whole number, 1 or more"),
        ({"bin": -0.01}, "bin must be a positive"),
        ({"step": np.nan}, "step must be a positive"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"device": "abacus"}, "cannot use the device 'abacus'"),
        ({"conserve": "no"}, "conserve must be True or False"),
        ({"conserve": False}, "Add level='meso'"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(lp.InputError, match=re.escape(message)):
        lp.simulate(**{"network": NETWORK, "duration": 1, **arguments})


def test_the_activity_counts_the_spikes_of_every_neuron():
    run = lp.simulate(NETWORK, 0.525, observe={"E": 37, "I": 5}, trials=2, bin=0.05)
    spikes = run.recording.to_dataframe()
    spikes["time"] = (spikes["time"] // 0.05 * 0.05).round(9)
    counts = spikes.groupby(["trial", "time", "population"]).size()
    table = run.activity.join(counts.rename("count"), on=counts.index.names).fillna(0)
    width = np.minimum(0.05, 0.525 - table["time"])
    size = table["population"].map({"E": 37, "I": 5})
    assert len(table) == 2 * 11 * 2
    assert table["count"].sum() == run.recording.num_spikes > 0
    np.testing.assert_allclose(table["rate"] * width * size, table["count"])


@pytest.mark.parametrize("level", LEVELS)
def test_observed_units_are_listed_with_their_own_values(level):
    run = lp.simulate(NETWORK, 10, level=level)
    assert list(run.units) == ["unit", "population", "threshold"]
    assert run.recording.populations == tuple(run.units["population"]) == ("E",) * 10 + ("I",) * 5
    assert (run.units["threshold"][10:] == 8).all()
    assert np.corrcoef(run.units["threshold"][:10], run.recording.rates[:10])[0, 1] < -0.95


def test_observing_nothing_gives_no_recording(tmp_path):
    run = lp.simulate(NETWORK, 0.1, level="meso", observe=0)
    run.save(tmp_path)
    assert run.recording is None
    assert pd.read_csv(tmp_path / "spikes.csv").empty


def test_saved_files_read_back(tmp_path):
    run = lp.simulate(NETWORK, 1, trials=2)
    run.save(tmp_path)
    assert lp.read(tmp_path / "spikes.csv", duration=1) == run.recording
    assert lp.Network.from_toml(tmp_path / "model.toml") == NETWORK
    for name, table in (("activity", run.activity), ("units", run.units)):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / f"{name}.csv"), table)


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("level", LEVELS)
def test_the_seed_alone_decides_the_result(level, device):
    def global_state():
        legacy = np.random.get_state()  # noqa: NPY002
        states = torch.get_rng_state().tolist(), legacy[1].tolist(), legacy[2], random.getstate()
        return *states, torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads()

    before = global_state()
    first, again, other = (
        lp.simulate(NETWORK, 0.3, level=level, step=0.005, device=device, seed=seed)
        for seed in (1, 1, 2)
    )
    assert global_state() == before
    assert first.recording == again.recording != other.recording
    assert first.activity.equals(again.activity)
    assert not first.activity.equals(other.activity)


@pytest.mark.parametrize("level", LEVELS)
def test_every_trial_has_its_own_noise(level):
    activity = lp.simulate(NETWORK, 0.3, level=level, trials=35, observe=0).activity
    assert len(np.unique(activity["rate"].to_numpy().reshape(35, -1), axis=0)) == 35


@pytest.mark.parametrize("options", [{}, {"level": "meso"}, {"level": "meso", "conserve": False}])
@pytest.mark.parametrize(
    ("change", "weight", "lowest", "highest"),
    [
        ({"resting_potential": -500}, 0, 0, 0),
        ({"resting_potential": 1e4}, 0, 380, 500),
        ({"refractory": 0}, 1000, 1900, 4000),
        ({"size": 1}, 0, 10, 40),
        ({"size": 2, "threshold_spread": 0.5, "tau_mem_spread": 0.002}, 0, 10, 60),
        ({"initial_rate": 1e5}, -50, 0, 30),
        ({"softness": 0.01}, 0, 50, 60),
    ],
)
def test_extreme_circuits_stay_within_their_bounds(options, change, weight, lowest, highest):
    network = lp.Network({"E": {**CELL, "size": 50, **change}}, {"E": {"E": weight}})
    rate = lp.simulate(network, 1, observe=1, **options).activity["rate"].to_numpy()
    assert rate.min() >= 0
    assert lowest <= rate.mean() <= highest + 1e-6
