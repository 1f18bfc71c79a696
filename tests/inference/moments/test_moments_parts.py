"""The parts of the fit by moments, each against a closed form or the neuron-level simulator."""

from types import SimpleNamespace

import numpy as np
import pyro.distributions as distributions
import pytest
from scipy.stats import norm, truncnorm

import latentpop as lp
from latentpop.inference import bursts
from latentpop.inference.markov.likelihood import HMM, Clock, Likelihood
from latentpop.inference.markov.segments import Stimulation, Trains, cut_trials
from latentpop.inference.moments import hidden, statistics
from latentpop.inference.moments.chain import reduce_to_chain
from latentpop.inference.moments.conditions import Conditions
from latentpop.inference.moments.posterior import find_posterior
from latentpop.inference.moments.prior import Pickup, Prior
from latentpop.inference.moments.search import search
from latentpop.inference.moments.settings import Settings
from latentpop.inference.moments.simulator import Simulated
from latentpop.inference.moments.target import cluster_size
from latentpop.inference.moments.units import fit_units, profile_of
from latentpop.inference.sampler import sample
from latentpop.model.circuit import build_circuit
from latentpop.simulation.sweep import Protocol, Resolution, Sweep
from latentpop.support.progress import unreported


def test_the_table_of_bursts_has_the_figures_that_were_built_in():
    # Every 4 s, five units fire evenly for 0.4 s, at 100 Hz each.
    times = (4 * np.arange(30)[:, None] + 1.001 + 0.002 * np.arange(200)).ravel()
    recording = lp.Recording(times, np.arange(len(times)) % 5, duration=120)
    table = bursts.recorded_table(recording).set_index("statistic")
    expected = {"rate": 10, "bursts_per_minute": 15, "burst_interval": 4, "interval_cv": 0}
    # A tenth of the windows hold 50 spikes.
    expected |= {"silence_share": 1 - 0.398 / 4, "fano_factor": 50 - 5}
    assert table["recorded"][list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)
    # A quarter of the peak is reached 0.67 sds outside each edge.
    assert table["recorded"]["burst_length"] == pytest.approx(0.4 + 2 * 0.67 * 0.03, abs=0.021)
    assert table.eval("recorded_lower <= recorded <= recorded_upper").all()


def test_no_interval_between_bursts_reaches_across_trials():
    times = np.tile(0.5 + 0.002 * np.arange(100), 20)
    recording = lp.Recording(
        times, np.zeros(2000, int), trials=np.arange(20).repeat(100), duration=2
    )
    figures = dict(zip(bursts.FIGURES, bursts.figures_of(recording), strict=True))
    assert figures["bursts_per_minute"] == pytest.approx(30)
    assert np.isnan([figures["burst_interval"], figures["interval_cv"]]).all()


def test_the_recordings_intervals_hold_the_truth_of_poisson_spikes():
    held, random = [], np.random.default_rng(0)
    for _ in range(150):
        times = random.uniform(0, 60, random.poisson(1200))
        table = bursts.recorded_table(lp.Recording(times, np.arange(len(times)) % 4, duration=60))
        rows = table.set_index("statistic").loc[["rate", "silence_share", "fano_factor"]]
        truth = [5, (1 + 2) * np.exp(-2), 1]  # the gaps of a 20 Hz process, weighted by length
        held.append((rows["recorded_lower"] <= truth) & (truth <= rows["recorded_upper"]))
    assert 0.8 < np.mean(held) < 0.95


@pytest.mark.parametrize("cluster", [1, 4])
def test_a_units_own_bursts_do_not_count_as_shared(cluster):
    random = np.random.default_rng(cluster)
    rate = random.gamma(2, 1 / 2, 40_000).repeat(statistics.FANO_WIDTH)  # its variance is 1/2
    for shared, variance in ((rate, 0.5), (np.ones_like(rate), 0)):
        halves = cluster * random.poisson(0.8 / cluster * shared, (1, 2, len(rate))).astype("f")
        fano = statistics.shared_fano(halves, statistics.FANO_WIDTH, allan=False)
        assert fano == pytest.approx(1 + 8 * variance, abs=0.25)
        assert cluster_size(halves[0]) == pytest.approx(cluster, rel=0.03)
        assert statistics.shares_activity(halves) == bool(variance)


def test_a_prior_follows_log_ranges_and_the_users_densities():
    network = lp.Network.from_toml("culture")
    prior = Prior(network, {"E.threshold": distributions.Normal(3.0, 1.0)})
    places = np.array([0.1, 0.5, 0.8])[:, None] * np.ones(prior.dimension)
    values = dict(zip(network.unknowns, prior.values(places).T, strict=True))
    assert values["E.depression_tau"] == pytest.approx(0.5 * 40 ** places[:, 0], rel=1e-5)
    assert values["E.threshold"] == pytest.approx(truncnorm.ppf(places[:, 0], -0.5, 6, 3), abs=1e-3)
    assert prior.places([{name: row[2] for name, row in values.items()}])[0, :-2] == pytest.approx(
        0.8
    )


def test_the_sampler_finds_a_narrow_peak_and_leaves_the_rest_uniform():
    random, sd = np.random.default_rng(0), 0.01
    known = random.uniform(0.25, 0.45, (200, 6))  # near the peak, and too narrow for the rest

    def log_likelihood(points):
        return -((points[:, 0] - 0.3) ** 2 + (points[:, 1] - points[:, 2]) ** 2) / (2 * sd**2)

    draws = sample(log_likelihood, known, Settings(draws=2000).effort, random).points
    assert draws[:, 0].mean() == pytest.approx(0.3, abs=0.002)
    assert [draws[:, 0].std(), (draws[:, 1] - draws[:, 2]).std()] == pytest.approx(
        [sd] * 2, rel=0.1
    )
    assert draws[:, 3:].mean(0) == pytest.approx(0.5, abs=0.05)
    assert draws[:, 3:].std(0) == pytest.approx(12**-0.5, rel=0.1)


class LinearSimulator:
    """Twelve statistics that are linear in three of four coordinates, with normal noise.

    Only the first has a further error, with the sd `sampling`, from the units that were drawn.
    """

    NOISE, TRUTH = 0.15, np.array([0.4, 0.6, 0.5, 0.5])

    def __init__(self, misfit, sampling=0.0):
        random, self.sampling = np.random.default_rng(1), sampling
        self.slopes, self.misfit = random.normal(size=(4, 12)) * [[1], [1], [1], [0]], misfit
        # A misfit that no place can take up.
        self.offsets = misfit * np.linalg.svd(self.slopes[:3])[2][3:].sum(0)
        self.settings = Settings(runs=2, training=150, fewest_rounds=10)
        self.prior = SimpleNamespace(dimension=4, pickup=lambda _: Pickup(1, 0))
        self.target = SimpleNamespace(tolerances=np.ones(12), tails=np.full(12, 2.0))
        self.target.of_units = np.arange(12) == 0

    def __call__(self, places, random, units_seed):
        misses = (places - self.TRUTH) @ self.slopes + self.offsets
        misses[:, 0] += np.random.default_rng(units_seed).normal(0, self.sampling, len(places))
        misses += self.NOISE * random.standard_normal(misses.shape)
        return Simulated(misses, places[:, :1], places[:, 0])


@pytest.mark.parametrize(("misfit", "widening"), [(0, (0.8, 1.3)), (0.5, (1.7, 5))])
def test_the_posterior_is_that_of_a_linear_model_and_widens_for_a_misfit(misfit, widening):
    simulator, random = LinearSimulator(misfit), np.random.default_rng(0)
    conditions = Conditions([simulator])
    archive, _ = search(conditions, np.zeros((0, 4)), random, unreported)
    posterior = find_posterior(conditions, archive, random, unreported)
    slopes = simulator.slopes[:3]
    sds = simulator.NOISE * np.sqrt(np.linalg.inv(slopes @ slopes.T).diagonal())
    ratios = posterior.places[:, :3].std(0) / sds
    assert posterior.converged
    assert widening[0] < ratios.mean() < widening[1]
    errors = abs(posterior.places.mean(0) - simulator.TRUTH)[:3] / (ratios * sds)
    # Long tails weigh a misfit unevenly, so with one the truth need only be in the interval.
    assert errors.max() < (1.645 if misfit else 0.6)
    assert posterior.places[:, 3].std() == pytest.approx(12**-0.5, rel=0.2)


def test_the_error_of_having_these_units_cancels_between_conditions():
    simulator, random = LinearSimulator(0, sampling=0.4), np.random.default_rng(0)
    simulator.slopes[0] = 5 * simulator.target.of_units  # so no other statistic tells of it
    conditions = Conditions([simulator] * 2, [0])
    archive, _ = search(conditions, np.zeros((0, 5)), random, unreported)
    before, after = conditions.split(find_posterior(conditions, archive, random, unreported).places)
    prior_sd = norm.pdf(0) * 0.2**0.5
    paired = (prior_sd**-2 + 5**2 / (2 * simulator.NOISE**2)) ** -0.5  # unpaired, it is 2.4 times
    assert (after - before)[:, 0].std() == pytest.approx(paired, rel=0.3)
    assert before[:, 0].std() > 0.4 / 5 * 0.7  # each level alone still has that error


def test_the_coarse_equation_bursts_as_the_neurons_do_with_a_circuit_in_each_lane(
    bursting, true_values
):
    network = lp.Network.from_toml("culture")
    weak = true_values | {"E.coupling.E": 10.0}
    values = [[each[name] for name in network.unknowns] for each in [true_values] * 15 + [weak]]
    circuit = build_circuit(network, values)
    protocol = Protocol.of([circuit], np.array([90.0]), 0.002)
    sweep = Sweep(circuit, Resolution.of(circuit, 0.002), protocol, np.random.default_rng(0))
    activity = sweep.by_population(sweep.run(0.02))[:, 0]
    neurons = bursting.activity["rate"].to_numpy()
    for measure in (np.mean, np.std):
        assert measure(activity[:15]) == pytest.approx(measure(neurons), rel=0.15)
    assert activity[15].max() < neurons.max() / 10


def telegraph(random, runs, steps, chance):
    """(runs, steps) 0 or 1, changing with this `chance` in a step."""
    return np.cumsum(random.random((runs, steps)) < chance, axis=1) % 2


def test_the_chain_keeps_the_levels_and_the_pace_of_a_run():
    random = np.random.default_rng(0)
    activity = (1 + 19.0 * telegraph(random, 8, 10_000, 0.03))[:, None]
    chain = reduce_to_chain(activity, 0.01, 16, random)
    (levels,) = chain.means(activity)
    assert set(levels.round(6)) == {1, 20}
    changes = (chain.transition * (levels.round()[:, None] != levels.round())).sum(1)
    assert chain.occupancy @ changes == pytest.approx(0.03, rel=0.12)


def test_units_get_their_own_gains_and_bursts():
    random, step, seconds = np.random.default_rng(0), 0.01, 400
    path, levels = telegraph(random, 1, 40_000, 0.02)[0], np.array([0.2, 1.8])
    gains, trains = np.array([1, 1, 1, 1, 1, 1, 0.4, 1.5]), []
    for gain in gains:
        counts = random.poisson(10 * step * np.exp(gain * profile_of(levels))[path])
        steps = np.arange(len(path)).repeat(counts)
        trains.append(step * (steps + random.random(len(steps))))
    # The first unit follows a third of its spikes with another, 5 to 20 ms later.
    doublets = trains[0][::3] + random.uniform(0.005, 0.02, len(trains[0][::3]))
    trains[0] = np.append(trains[0], doublets[doublets < seconds])
    recording = lp.Recording.from_trains(trains, duration=seconds)
    batches = Trains(recording, step, np.full(8, 0.05), Stimulation()).batches(
        cut_trials(recording, step)
    )
    transition, start = np.array([[0.98, 0.02], [0.02, 0.98]]), np.full((2, 2), 0.5)
    chain = HMM(
        None, None, transition, start, levels[None], np.zeros((1, 1)), np.ones(1), np.zeros((1, 0))
    )
    likelihood = Likelihood(batches, Clock(step, np.zeros(8, np.int64)))
    found = fit_units(likelihood, chain, recording.rates, 24)
    assert found.gain[0][1:] == pytest.approx(gains[1:], abs=0.15)
    assert found.bursting[0][0] > 0.6
    assert abs(found.bursting[0][1:]).max() < 0.25


def test_resources_and_adaptation_follow_their_closed_forms(true_values):
    circuit = build_circuit(lp.Network.from_toml("culture").fix(true_values))
    rates, silent = np.array([[[0.0], [40.0]]]), np.zeros((1, 10), int)
    slow = hidden.slow_variables(circuit, rates, np.zeros(1, int), np.ones(1), silent, 0.01)
    course = hidden.follow(slow, np.ones((1, 300), int), slow.start.copy())[0, :, :, 0]
    time, pace = 0.01 * np.arange(1, 301), 1 / 5 + 0.06 * 40
    floor = 1 / (5 * pace)
    assert course[:, 0] == pytest.approx(floor + (1 - floor) * np.exp(-pace * time))
    assert course[:, 1] == pytest.approx(0.05 * 3 * 40 * -np.expm1(-time / 3))
