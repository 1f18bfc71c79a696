"""From rates to parameters and back, against the network itself."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy.stats import norm

import latentpop as lp
from latentpop.families.izhikevich import Izhikevich, parameters_from_rates, rates_from_parameters

PICOAMPERE, NANOSIEMENS = 1 / 10562.5, 1 / 162.5
#: Two equal Gaussians, their unit, and the largest RMS error in that unit.
MIXTURES = {
    "current": ([(4500, 300), (6500, 500)], PICOAMPERE, 25),
    "conductance": ([(150, 15), (300, 25)], NANOSIEMENS, 3),
    "w_jump": ([(150, 10), (250, 15)], PICOAMPERE, 2),
}


def mixture(varying, size):
    parts, unit, _ = MIXTURES[varying]
    levels = (np.arange(size // 2) + 0.5) / (size // 2)
    values = np.concatenate([norm.ppf(levels, *part) for part in parts]) * unit
    return Izhikevich.preset("heterogeneous", size=size, varying=varying, spread=0, values=values)


def regular(rates, duration=4.0, seed=0):
    phases = np.random.default_rng(seed).random(len(rates))
    trains = [
        np.arange(phase / rate, duration, 1 / rate) if rate else []
        for phase, rate in zip(phases, rates, strict=True)
    ]
    return lp.Recording.from_trains(trains, duration=duration)


@pytest.mark.parametrize(
    ("varying", "size", "duration", "start"),
    [
        ("current", 200, 0.8, 0.55),
        *(pytest.param(varying, 1000, 4, 2, marks=pytest.mark.slow) for varying in MIXTURES),
    ],
)
def test_3_the_networks_rates_give_its_parameters_and_back(varying, size, duration, start):
    family, (_, unit, largest) = mixture(varying, size), MIXTURES[varying]
    result = lp.simulate(family, duration, observe=size)
    blind = family.replace(values=())
    table = parameters_from_rates(result.recording, blind, start=start)
    error = np.sqrt(np.mean((table["estimate"] - result.units[varying]).to_numpy() ** 2)) / unit
    predicted = rates_from_parameters(family)["rate"]
    print(varying, error, table["rate"].mean(), table["rate"].std(), predicted.mean())
    assert error < largest
    assert predicted.to_numpy() == approx(table["rate"].to_numpy(), rel=0.01)
    with pytest.raises(lp.InputError, match=r"drift together.*leave that out with start"):
        parameters_from_rates(_first(result.recording, 0.25), blind)


def _first(recording, duration):
    kept = recording.times < duration
    return lp.Recording(recording.times[kept], recording.unit_index[kept], duration=duration)


@pytest.mark.parametrize("varying", MIXTURES)
def test_the_inverse_undoes_the_forward_map(varying):
    family = mixture(varying, 20)
    forward = rates_from_parameters(family)
    table = parameters_from_rates(regular(forward["rate"]), family.replace(values=()))
    for column in ("estimate", "lower", "upper"):  # every neuron is seen, so s is known
        assert table[column].to_numpy() == approx(forward[varying].to_numpy(), rel=1e-6)


@pytest.mark.slow
def test_the_interval_allows_for_the_unseen_neurons():
    family = mixture("current", 1000)
    forward, random, hits = rates_from_parameters(family), np.random.default_rng(0), []
    for _ in range(200):
        seen = forward.iloc[random.choice(1000, 10, replace=False)]
        unit = parameters_from_rates(regular(seen["rate"], 0.3), family).iloc[0]
        hits.append(unit["lower"] <= seen["current"].iloc[0] <= unit["upper"])
    print(np.mean(hits))
    assert 0.83 < np.mean(hits) < 0.97  # 0.9, within three standard errors


def test_silent_units_count_in_the_mean_and_get_a_bound():
    family = Izhikevich.preset("heterogeneous", size=100, conductance=0.2, current=0.2)
    forward = rates_from_parameters(family)
    with pytest.warns(lp.FitWarning, match="are silent"):
        table = parameters_from_rates(regular(forward["rate"], 20), family)
    silent = (table["flag"] == "silent").to_numpy()
    assert 10 < silent.sum() < 50
    assert table["estimate"][silent].isna().all()
    assert (table["lower"][silent] == -np.inf).all()
    assert (forward["current"][silent] <= table["upper"][silent]).all()
    assert table["upper"][silent].max() < forward["current"][~silent].min()
    assert table["estimate"][~silent].to_numpy() == approx(forward["current"][~silent], abs=1e-4)


@pytest.mark.parametrize(
    ("varying", "rate"), [("conductance", 400), ("conductance", 20), ("w_jump", 900)]
)
def test_a_rate_that_no_value_gives_is_flagged(varying, rate):
    with pytest.warns(lp.FitWarning, match=f"1 have a rate that no {varying} gives"):
        table = parameters_from_rates(regular([130] * 19 + [rate]), mixture(varying, 20))
    assert list(table["flag"]) == [""] * 19 + ["unreachable"]
    assert np.isnan(table["estimate"].iloc[-1])


def test_a_bursting_network_is_refused_and_foreseen():
    family = Izhikevich.preset("heterogeneous", size=200, current=3000 * PICOAMPERE)
    recording = lp.simulate(family, 1.5, step=5e-5).recording
    with pytest.raises(lp.InputError, match="burst or drift together"):
        parameters_from_rates(recording, family, start=0.6)
    with pytest.warns(lp.FitWarning, match="unstable: the network bursts"):
        rates_from_parameters(family)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_units_that_burst_on_their_own_are_refused(noise):
    random = np.random.default_rng(0)
    onsets = [np.cumsum(0.03 + random.exponential(0.5, 60)) for _ in range(8)]
    trains = [(own[own < 19.9, None] + 0.005 * np.arange(6)).ravel() for own in onsets]
    with pytest.raises(lp.InputError, match="burst or fire irregularly"):
        parameters_from_rates(
            lp.Recording.from_trains(trains, duration=20), Izhikevich(noise=noise)
        )


def test_independent_irregular_units_pass_only_for_a_noisy_family():
    random = np.random.default_rng(0)
    recording = lp.Recording(
        random.uniform(0, 5, 1500),
        random.integers(6, size=1500),
        trials=random.integers(3, size=1500),
        duration=5,
    )
    assert parameters_from_rates(recording, Izhikevich(noise=0.05))["estimate"].notna().all()
    with pytest.raises(lp.InputError, match="give the family that noise"):
        parameters_from_rates(recording, Izhikevich(noise=0))


@pytest.mark.parametrize(
    ("recording", "family", "start", "message"),
    [
        ("spikes.csv", Izhikevich(), 0, "must be a Recording"),
        (regular([9, 9]), "izhikevich", 0, "must be an Izhikevich"),
        (regular([9]), Izhikevich(), 0, "from 2 units"),
        (regular([9, 9, 9]), Izhikevich(size=2), 0, "up to the family's size"),
        (regular([9, 9]), Izhikevich(), 4, "before the end"),
        (regular([9, 9]), Izhikevich(), -1, "0 or more"),
        (regular([1, 0]), Izhikevich(), 0, "longer recording"),
    ],
)
def test_unusable_arguments_are_refused(recording, family, start, message):
    with pytest.raises(lp.InputError, match=message):
        parameters_from_rates(recording, family, start=start)
