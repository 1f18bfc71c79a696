"""Short-term depression against closed forms, and the equation against the neurons."""

import numpy as np
import pytest

import latentpop as lp

USE, TAU = 0.4, 0.2
RUNS = [
    {"level": "micro"},
    {"level": "meso"},
    {"level": "meso", "conserve": False},
    {"level": "micro", "device": "cpu"},
    {"level": "meso", "device": "cpu"},
]


def released(source, **options):
    """The resources per second that a neuron of `source` releases, as a listener's rate shows.

    The listener's log rate is its coupling times its membrane's time constant times that. It fires
    so seldom that its own resets do not matter.
    """
    listener = {"size": 10**7, "tau_mem": 0.01, "resting_potential": 0, "threshold": 1}
    listener["size"] = 4000 if options["level"] == "micro" else listener["size"]
    source = source | {"size": 1000, "depression_use": USE, "depression_tau": TAU, "tau_syn": 0.01}
    network = lp.Network({"E": source, "L": listener}, {"L": {"E": 15}})
    run = lp.simulate(network, 1.5, trials=8, step=0.002, observe={"L": 500}, **options)
    rates = run.activity.groupby("population")["rate"].mean()
    return (np.log([rates["L"], run.recording.rates.mean()]) + 1) / (15 * 0.01)


@pytest.mark.parametrize("options", RUNS, ids=str)
@pytest.mark.parametrize("dead", [0, 0.03])
def test_neurons_release_what_renewal_theory_says(options, dead):
    # With z = E[exp(-interval / tau)], the resources at a spike are (1 - z) / (1 - (1 - use) z).
    hazard = 20 if dead == 0 else 50
    cell = {"tau_mem": 0.01, "resting_potential": 0, "threshold": -np.log(hazard)}
    z = np.exp(-dead / TAU) * hazard / (hazard + 1 / TAU)
    expected = (1 - z) / (1 - (1 - USE) * z) / (dead + 1 / hazard)
    population, units = released(cell | {"refractory": dead}, **options)
    assert population == pytest.approx(expected, rel=0.035)
    assert units == pytest.approx(expected, rel=0.06)


def test_fast_neurons_are_more_depleted_than_slow_ones():
    rates = 10 * np.exp(np.polynomial.hermite_e.hermegauss(30)[0])
    weights = np.polynomial.hermite_e.hermegauss(30)[1] / np.sqrt(2 * np.pi)
    expected = weights @ (rates / (1 + USE * TAU * rates))
    assert expected < 0.85 * (weights @ rates) / (1 + USE * TAU * (weights @ rates))
    cell = {"tau_mem": 0.01, "resting_potential": 0, "threshold": -np.log(10)}
    found = released(cell | {"threshold_spread": 1}, level="meso")[0]
    assert found == pytest.approx(expected, rel=0.035)


@pytest.mark.parametrize("spread", [0, 0.7])
def test_the_equation_bursts_as_the_neurons_do(spread):
    cell = {"size": 1500, "tau_mem": 0.01, "resting_potential": 5, "threshold": 4.2}
    cell |= {"refractory": 0.002, "tau_syn": 0.015, "depression_use": 0.1, "depression_tau": 2}
    network = lp.Network({"E": cell | {"threshold_spread": spread}}, {"E": {"E": 70}})

    def summary(level, seed):
        run = lp.simulate(network, 60, level=level, observe=0, bin=0.02, seed=seed)
        rate = run.activity["rate"].to_numpy()
        onsets = np.flatnonzero(np.diff((rate > 20).astype(int)) > 0)
        return rate.mean(), np.diff(onsets).mean(), np.quantile(rate, 0.995), np.median(rate)

    neurons, equation = (
        np.mean([summary(level, seed) for seed in range(3)], 0) for level in ("micro", "meso")
    )
    assert neurons[2] > 10 * neurons[3]  # it does burst
    np.testing.assert_allclose(equation, neurons, rtol=0.08)


def test_depression_needs_both_keys_and_a_share():
    cell = {"size": 10, "tau_mem": 0.01, "resting_potential": 0, "threshold": 1}
    with pytest.raises(lp.InputError, match="needs both depression_use and depression_tau"):
        lp.Network({"E": cell | {"depression_use": 0.1}})
    with pytest.raises(lp.InputError, match="depression_use must be at most 1"):
        lp.Network({"E": cell | {"depression_use": 10, "depression_tau": 1}})
