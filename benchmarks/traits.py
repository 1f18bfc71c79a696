"""Whether the default model's 90% intervals hold the true traits of the hidden neurons.

The true circuit is the default fit of ten real units. Its traits are counted in long simulations
of all its neurons, so they owe nothing to the formulas by which a fit reports them.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from common import quiet_fit
from recordings import cases
from results import Choice, Figure, Row

import latentpop as lp
from latentpop.support.processes import run_tasks

NEURONS, SECONDS = 2000, 400  # in the free run that gives the true rates
STATE_SECONDS = 60  # in each state, for the true correlation
SPREADS = ("gain_spread", "preference_spread", "latency_spread")


def without_trials(circuit: lp.Network) -> lp.Network:
    """The circuit for one long run, which opens in no special state."""
    tables = circuit.to_dict()
    for key in ("initial", "shares"):
        tables["switching"].pop(key, None)
    return lp.Network.from_dict(tables)


def counted_rates(tables: dict, seconds: float) -> lp.Simulation:
    """Observe all neurons of a circuit with one population."""
    (neuron,) = tables["populations"].values()
    network = lp.Network.from_dict(tables)
    return lp.simulate(network, seconds, observe=neuron["size"], bin=seconds, step=0.0005)


def true_correlation(circuit: lp.Network) -> float:
    """The median r of a neuron's rate with the population's, with the input held in each state."""
    tables = circuit.to_dict()
    chain, states = tables["switching"], np.eye(len(tables["switching"]["dwell"]))
    visits = np.linalg.matrix_power((states + chain["next"]) / 2, 2**12)[0]
    shares = visits * chain["dwell"] / (visits @ chain["dwell"])
    chain |= {"dwell": [1e6] * len(states), "shares": shares.tolist()}
    runs = [
        counted_rates(tables | {"switching": chain | {"initial": state}}, STATE_SECONDS)
        for state in states.tolist()
    ]
    assert all(run.units.equals(runs[0].units) for run in runs), "the neurons must stay the same"
    rates = np.array([run.recording.rates for run in runs])
    covariance = np.cov(rates.mean(1), rates.T, aweights=shares)
    return float(np.median(covariance[0, 1:] / np.sqrt(covariance[0, 0] * np.diag(covariance)[1:])))


def true_traits(circuit: lp.Network) -> pd.Series:
    """The rows of `Fit.traits` and the mean rate, for a circuit with one population."""
    tables = circuit.to_dict()
    (neuron,) = tables["populations"].values()
    neuron["size"] = NEURONS
    rates = counted_rates(tables, SECONDS).recording.rates
    low, median, high = np.quantile(rates, [0.05, 0.5, 0.95])
    found = {"rate_mean": rates.mean(), "rate_5%": low, "rate_median": median, "rate_95%": high}
    found["correlation"] = true_correlation(circuit)
    return pd.Series(found | {name: neuron[name] for name in SPREADS})


def refit(circuit: lp.Network, like: lp.Recording, seed: int) -> pd.DataFrame:
    """Record new neurons for as long as the real ones were, and return the fit's intervals."""
    run = lp.simulate(circuit, like.durations.sum(), observe=like.num_units, seed=seed)
    fit = quiet_fit(run.recording, seed=seed + 1)
    return pd.concat([fit.mean_rates.assign(trait="rate_mean"), fit.traits]).set_index("trait")


def coverage(choice: Choice) -> Iterator[Figure | Row]:
    """10 neurons of the circuit that was fitted to `rat6`, for as long as that was recorded."""
    spikes = next(cases("rat6")).training
    circuit, seeds = without_trials(quiet_fit(spikes).network), choice.of(range(1000), 40)
    true = true_traits(circuit)
    fits = pd.concat(run_tasks(partial(refit, circuit, spikes), seeds)).join(true.rename("true"))
    fits["held"] = 100 * fits["true"].between(fits["lower"], fits["upper"])
    for trait, value in true.items():
        own = fits.loc[[trait]]
        cells = {"Trait": f"`{trait}`", "True": value, "Median estimate": own["estimate"].median()}
        cells["Median width"] = (own["upper"] - own["lower"]).median()
        yield Row("by_trait", cells | {"Held (%)": own["held"].mean()})
    yield Figure("Recordings", len(seeds))
    held = fits["held"].drop("rate_mean").mean()
    yield Figure("True traits inside their intervals (%)", held, 82, 97)


BENCHMARKS = (coverage,)
