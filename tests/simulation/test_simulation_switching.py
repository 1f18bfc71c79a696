"""The input that switches, and recovery: against closed forms, and simulator against simulator."""

import numpy as np
import pytest
import torch
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.linalg import expm
from scipy.special import ndtri
from scipy.stats import kstest, norm, qmc

import latentpop as lp
from latentpop.inference.baum_viterbi.unrolled import Unrolled
from latentpop.model.circuit import build_circuit
from latentpop.simulation import meso, micro
from latentpop.simulation.age_bins import choose_age_bins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled import simulate as compiled
from latentpop.simulation.compiled.conserving import advance_conserving
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.compiled.tuning import pack_group_tuning
from latentpop.simulation.drive import gather_drive
from latentpop.simulation.joint import log_joint
from latentpop.simulation.protocol import Sample, TraitScores, draw_neurons
from latentpop.simulation.representatives import split_circuit
from latentpop.simulation.scheme import SIMULATION_POINTS
from latentpop.simulation.switching import StatePaths, draw_paths

CELL = {"size": 1000, "tau_mem": 0.005, "resting_potential": 0.0, "threshold": -1.5}
TUNED = {"gain_spread": 0.3, "preference_spread": 0.4, "latency_spread": 0.005}
RECOVERY = {"recovery_jump": [4, -1.5], "recovery_tau": [0.003, 0.02], "recovery_spread": [1, 0.5]}
CYCLE = {"dwell": [0.02, 0.05, 0.002], "next": [[0, 1, 0], [0.5, 0, 0.5], [1, 0, 0]]}
#: Everything at once, with a population that has none of it.
CIRCUIT_TABLES = {
    "populations": {
        "E": {**CELL, **TUNED, **RECOVERY, "size": 100, "threshold_spread": 0.3, "softness": 0.8},
        "I": {**CELL, "size": 40, "threshold": -3, "adaptation_jump": 1, "adaptation_tau": 0.01},
    },
    "coupling": {"E": {"E": 3, "I": -5}, "I": {"E": 10}},
    "switching": {**CYCLE, "level": {"E": [-1, 1, 2]}},
}
NETWORK = lp.Network.from_dict(CIRCUIT_TABLES)
LEVELS = [{}, {"level": "meso"}, {"level": "meso", "conserve": False}]
every_level = pytest.mark.parametrize("options", LEVELS, ids=["micro", "meso", "published"])


def switched(cell=(), **switching):
    return lp.Network({"E": {**CELL, **dict(cell)}}, switching=switching)


def rates_of(run, trials=1):
    return run.activity["rate"].to_numpy().reshape(trials, -1)


def test_paths_have_the_chain_s_occupancy_and_transitions():
    circuit, step = build_circuit(switched(**CYCLE, level={"E": [0, 1, 2]})), 0.001
    paths = draw_paths(circuit, 10_000, step, 100, np.random.default_rng(0))
    visits = np.array([2, 2, 1]) * CYCLE["dwell"]
    assert np.bincount(paths.states.ravel()) / paths.states.size == pytest.approx(
        visits / visits.sum(), rel=0.05
    )
    pairs = np.bincount((3 * paths.states[:, :-10] + paths.states[:, 10:]).ravel()).reshape(3, 3)
    generator = (CYCLE["next"] - np.eye(3)) / np.array(CYCLE["dwell"])[:, None]
    assert pairs / pairs.sum(1, keepdims=True) == pytest.approx(expm(generator * 0.01), abs=0.015)


@pytest.mark.parametrize(("initial", "share"), [({}, 0.75), ({"initial": [0.9, 0.1]}, 0.1)])
def test_states_that_last_hours_begin_with_the_right_chances(initial, share):
    circuit = build_circuit(switched(dwell=[1e4, 3e4], level={"E": [0, 1]}, **initial))
    paths = draw_paths(circuit, 10, 0.01, 2000, np.random.default_rng(0))
    assert paths.states[:, paths.origin].mean() == pytest.approx(share, abs=0.035)


@pytest.mark.parametrize("dwell", [[1e-300, 1e-300], [1e300, 1e-7], [1e300, 1e300]])
def test_any_dwell_time_runs(dwell):
    run = lp.simulate(switched({"size": 16}, dwell=dwell, level={"E": [1, 1]}), 2)
    assert rates_of(run).mean() == pytest.approx(np.exp(2.5), rel=0.2)


@every_level
@pytest.mark.parametrize("level", [-3.0, 0.5])
def test_the_mean_rate_in_a_state_is_that_of_a_log_normal(options, level):
    cell = {**TUNED, "size": 20_000, "threshold_spread": 1.0, "softness": 2.0, "threshold": -5}
    network = switched(cell, dwell=[1e6, 1], initial=[1, 0], level={"E": [level, 9]})
    variance = 1.0**2 + (0.3 * level) ** 2 + 0.4**2
    rate = rates_of(lp.simulate(network, 1, step=0.001, observe=0, **options)).mean()
    assert rate == pytest.approx(np.exp((5 + level) / 2 + variance / 8), rel=0.03)


@every_level
def test_the_gain_scales_the_profile_and_not_the_level(options):
    cell = {"size": 20_000, "gain_spread": 0.5}
    states = {"level": {"E": [0.3, 0]}, "profile": {"E": [-2, 0]}}
    network = switched(cell, dwell=[1e6, 1], initial=[1, 0], **states)
    rate = rates_of(lp.simulate(network, 1, step=0.001, observe=0, **options)).mean()
    assert rate == pytest.approx(np.exp(1.5 + 0.3 + (0.5 * 2) ** 2 / 2), rel=0.03)


def test_each_unit_fires_as_its_listed_values_say():
    cell = {"size": 40, "gain_spread": 1.0, "preference_spread": 0.001, "threshold_spread": 0.3}
    network = switched(cell, dwell=[1e9, 1], initial=[1, 0], level={"E": [1, 0]})
    for level in ("micro", "meso"):
        run = lp.simulate(network, 50, observe=20, level=level)
        assert list(run.units) == ["unit", "population", "threshold", "gain", "preference"]
        expected = 50 * np.exp(run.units["gain"] - run.units["threshold"])
        assert (
            abs(50 * run.recording.rates - expected) < 4 * expected**0.5 + 0.02 * expected
        ).all()
        assert run.units["preference"].mean() == pytest.approx(0.001 * np.sqrt(np.pi) / 2, rel=0.4)


AGES = np.linspace(0, 3, 30_001)


def survival(free_rate, jumps, taus):
    hazard = free_rate * np.exp(-np.asarray(jumps) @ np.exp(-AGES / np.array(taus)[:, None]))
    return np.exp(-cumulative_trapezoid(hazard, AGES, initial=0))


def test_each_unit_s_intervals_have_the_renewal_density_of_its_own_jumps():
    network = lp.Network({"E": {**CELL, **RECOVERY, "size": 4, "threshold": -2.5}})
    run = lp.simulate(network, 100)
    spikes = run.recording.to_dataframe()
    for unit, jumps in enumerate(run.units[["recovery_jump.1", "recovery_jump.2"]].to_numpy()):
        intervals = np.diff(spikes["time"][spikes["unit"] == unit])
        left = survival(np.exp(2.5), jumps, RECOVERY["recovery_tau"])
        assert kstest(np.interp(intervals, AGES, left), "uniform").pvalue > 0.001


@every_level
@pytest.mark.parametrize(("jumps", "taus"), [([5, -3], [0.003, 0.015]), ([-1, 3], [0.075, 0.4])])
def test_identical_neurons_have_the_renewal_rate(options, jumps, taus):
    cell = {**CELL, "size": 4000, "threshold": -2.5, "recovery_jump": jumps, "recovery_tau": taus}
    rate = rates_of(lp.simulate(lp.Network({"E": cell}), 8, observe=0, **options)).mean()
    assert rate == pytest.approx(1 / trapezoid(survival(np.exp(2.5), jumps, taus), AGES), rel=0.02)


@pytest.mark.parametrize("conserve", [True, False])
def test_the_population_equation_averages_over_a_wide_spread_of_recovery(conserve):
    keys = {"recovery_jump": [3, 0.5], "recovery_tau": [0.01, 0.1], "recovery_spread": [1.5, 1.5]}
    network = lp.Network({"E": {**CELL, **keys, "threshold": -2.5}})
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    jumps = [(3 + 1.5 * a, 0.5 + 1.5 * b) for a in nodes for b in nodes]
    rates = [1 / trapezoid(survival(np.exp(2.5), pair, [0.01, 0.1]), AGES) for pair in jumps]
    run = lp.simulate(network, 3, level="meso", trials=16, observe=0, conserve=conserve)
    expected = np.average(rates, weights=np.outer(weights, weights).ravel())
    assert rates_of(run).mean() == pytest.approx(expected, rel=0.04)


def test_modes_set_the_covariance_of_the_jumps():
    cell = {**CELL, **RECOVERY, "size": 4000, "recovery_modes": [[1, -1], [0, 2]]}
    units = lp.simulate(lp.Network({"E": cell}), 0.01, step=0.01, observe=4000).units
    jumps = units[["recovery_jump.1", "recovery_jump.2"]].to_numpy().T
    assert np.cov(jumps) == pytest.approx(np.array([[1, -1], [-1, 2]]), rel=0.1)


@every_level
def test_the_mean_rate_averages_over_a_mode_of_recovery(options):
    keys = {"recovery_jump": [3, 0.5], "recovery_tau": [0.01, 0.1], "recovery_spread": [1, 0]}
    cell = {**CELL, **keys, "size": 8000, "threshold": -2.5, "recovery_modes": [[-1, 1.5], [9, 9]]}
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    left = [survival(np.exp(2.5), (3 - a, 0.5 + 1.5 * a), [0.01, 0.1]) for a in nodes]
    run = lp.simulate(lp.Network({"E": cell}), 2, observe=0, **options)
    expected = np.average(1 / trapezoid(left, AGES), weights=weights)
    assert rates_of(run).mean() == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_units_follow_the_activity_by_their_latencies(level):
    """A second population without latencies shows the path."""
    cell = {**CELL, "threshold": -5}
    network = lp.Network(
        {"E": {**cell, "size": 6, "latency_spread": 0.03}, "clock": cell},
        switching={"dwell": [0.01, 0.01], "level": {"E": [-9, 1], "clock": [-9, 1]}},
    )
    run = lp.simulate(network, 20, bin=0.001, step=0.001, level=level, observe={"E": 6})
    clock, spikes = rates_of(run).reshape(-1, 2)[:, 1], run.recording.to_dataframe()
    lags = np.arange(-150, 151)
    for unit, latency in enumerate(run.units["latency"]):
        bins = (spikes["time"][spikes["unit"] == unit].to_numpy() / 0.001).astype(int)
        seen = clock.take(bins[:, None] - lags, mode="wrap").mean(0)
        assert lags[seen.argmax()] * 0.001 == pytest.approx(latency, abs=0.0015)


@pytest.mark.parametrize(
    "run",
    [compiled.simulate_neurons, compiled.simulate_populations, micro.simulate_neurons],
    ids=["micro", "meso", "torch"],
)
def test_latencies_blur_a_switch_into_the_normal_distribution_function(run):
    cell = {"size": 4000, "threshold": -4, "latency_spread": 0.04, "initial_rate": 0}
    circuit = build_circuit(switched(cell, dwell=[1, 1], level={"E": [-20, 0]}))
    random, paths = np.random.default_rng(0), StatePaths(np.uint8([[0] * 100 + [1]]), 0)
    sample = draw_neurons(np.array([4000]), np.array([0]), random, circuit)
    counts = run(circuit, sample, 200, 0.002, 1, random, paths=paths).counts.reshape(20, 10)
    share = counts.mean(1) / (4000 * -np.expm1(-0.002 * np.exp(4)))
    assert share == pytest.approx(norm.cdf(np.arange(5, 200, 10), 100, 20), abs=0.06)


def test_the_levels_agree_in_every_state_of_a_coupled_circuit():
    size, step, steps = 2**13, 0.0005, 12_000
    cell = {**TUNED, **RECOVERY, "size": size, "threshold_spread": 0.8, "tau_syn": 0.02}
    switching = {"dwell": [0.2, 0.05, 0.1, 0.1], "level": {"E": [-3, -1, 0.5, 2]}}
    circuit = build_circuit(
        lp.Network({"E": {**CELL, **cell}}, {"E": {"E": -10}}, switching=switching)
    )
    random = np.random.default_rng(0)
    paths = draw_paths(circuit, steps, step, 1, random)
    # Evenly spread neurons, since a random draw's mean rate would be several % off.
    scores = ndtri(qmc.Sobol(9, seed=0).random(size))
    traits = TraitScores(scores[:, 1], scores[:, 4], scores[:, 5:], scores[:, 2:4])
    sample = Sample(np.zeros(size, int), scores[:, :1] * [1, 0, 0, 0], np.zeros(size, bool), traits)
    neurons, equation = (
        np.bincount(
            paths.states[0, paths.origin :][:steps],
            run(circuit, own, steps, step, 1, random, paths=paths).counts.ravel(),
        )
        for run, own in (
            (compiled.simulate_neurons, sample),
            (compiled.simulate_populations, sample.observed()),
        )
    )
    assert equation == pytest.approx(neurons, rel=0.05)


@pytest.mark.parametrize("conserve", [True, False])
def test_the_compiled_equation_matches_torch_step_by_step(conserve):
    circuit, step, steps = build_circuit(NETWORK), 0.001, 100
    age_bins, runs = choose_age_bins(circuit, step), circuit.repeated(LANES)
    paths = draw_paths(circuit, steps, step, LANES, np.random.default_rng(0))
    groups, tuning = split_circuit(circuit, step, SIMULATION_POINTS)
    model = layout.pack_groups(circuit, step, age_bins, groups)
    tuning, chance = pack_group_tuning(tuning, paths, age_bins), np.full((1, 2, LANES), 0.01)
    state = start_state(model, chance, np.zeros((1, 0, LANES)), None, 0, tuning)
    trace, free = layout.trace_for(model, steps), layout.all_free(len(model.cohorts.size))
    span = (0, steps, np.zeros((steps, 0), np.float32))
    if conserve:
        advance_conserving(*model[:2], state, *span, free[0], 1, trace, tuning)
    else:
        advance(*model[:2], state, 0, *span, free, 1, trace, tuning, layout.new_tape(model))

    equation = meso.PopulationEquation(runs, step, age_bins, SIMULATION_POINTS, paths)
    counts, nothing = torch.tensor(trace.counts).double().mT, torch.zeros(LANES, 0).double()
    twin = equation.hold(torch.full((LANES, 2), 0.01).double(), nothing, 0)
    for now in range(steps):
        drive = gather_drive(equation.scheme, twin.synapses, nothing, nothing[0])
        if conserve:
            twin, _ = equation.draw(twin, drive, now, counts[now], torch.Generator())
        else:
            twin, expected = equation.expect(twin, drive, now)
            np.testing.assert_allclose(trace.expected[now].T, expected, rtol=1e-3, atol=1e-3)
        twin = equation.renew(twin, counts[now], now)
    masses = np.moveaxis(state.cohorts[0, :, layout.MASS], -1, 0)
    np.testing.assert_allclose(masses, twin.mass, atol=5e-3)


@every_level
def test_whole_simulations_agree_between_the_back_ends(options):
    """A seed gives both the same neurons and the same states, so trials can be paired."""
    trials = 16

    def statistics(device):
        run = lp.simulate(
            NETWORK, 0.3, trials=trials, bin=0.1, step=0.005, device=device, **options
        )
        spikes = np.bincount(run.recording.trial_index, minlength=trials)
        return np.column_stack([rates_of(run, trials), spikes])

    ours, theirs = statistics(None), statistics("cpu")
    error = (ours - theirs).std(0, ddof=1) / np.sqrt(trials)
    assert (abs((ours - theirs).mean(0)) < 4.5 * error).all()
    assert (error < 0.1 * ours.mean(0)).all()


@every_level
def test_trials_have_their_own_states_and_a_seed_repeats_them(options):
    network = switched(dwell=[0.05, 0.05], level={"E": [-20, 3]})
    rates = rates_of(lp.simulate(network, 1, trials=18, observe=0, **options), 18)
    assert len(np.unique(rates > 45, axis=0)) == 18
    assert np.corrcoef(rates.ravel(), rates_of(lp.simulate(network, 1, trials=18)))[0, 1] > 0.98


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_a_perturbation_and_its_control_share_their_states(level):
    network = switched({**TUNED, **RECOVERY}, dwell=[0.05, 0.05], level={"E": [-3, 2]})
    response = lp.perturb(
        network, target="E", amplitude=[1e-9, 1], at=0.2, after=0.4, trials=3, level=level
    )
    control, faint, pushed = (
        table["rate"].to_numpy().reshape(3, -1)
        for _, table in response.activity.groupby("amplitude")
    )
    assert faint == pytest.approx(control)
    assert pushed[:, :20] == pytest.approx(control[:, :20])
    assert pushed[:, 20:].mean() > 1.5 * control[:, 20:].mean()
    assert np.corrcoef(pushed[:, 21:].ravel(), control[:, 21:].ravel())[0, 1] > 0.95
    assert not np.array_equal(control[0] > 20, control[1] > 20)


@pytest.mark.parametrize("run", [compiled.simulate_neurons, compiled.simulate_populations])
def test_each_parameter_set_has_its_own_dwell_times_and_levels(run):
    network, random = switched(dwell=[0.01, {}], level={"E": [-20, {}]}), np.random.default_rng(0)
    circuit = build_circuit(network, [[0.01, 0.0], [0.03, 1.0]])
    sample = draw_neurons(np.array([1000]), np.array([0]), random, circuit)
    counts = run(circuit, sample, 10_000, 0.001, 3, random).counts
    assert counts.mean((1, 2, 3)) == pytest.approx([0.5, 0.75] * np.exp([1.5, 2.5]), rel=0.07)


def test_spreads_of_the_membrane_combine_with_the_states():
    cell = {"resting_potential_spread": 0.6, "threshold_spread": 0.8, "threshold": 0}
    network = switched(cell, dwell=[1e9, 1], initial=[1, 0], level={"E": [1, 0]})
    run = lp.simulate(network, 2, level="meso", trials=16, observe=0)
    assert rates_of(run).mean() == pytest.approx(np.exp(1 + 0.5), rel=0.03)


@pytest.mark.parametrize(
    "network",
    [switched(dwell=[1, 1], level={"E": [0, 1]}), lp.Network({"E": {**CELL, **RECOVERY}})],
    ids=["switching", "recovery"],
)
def test_what_cannot_follow_the_new_parts_refuses_them(network):
    circuit, counts, random = build_circuit(network), torch.ones(1, 5, 1), np.random.default_rng(0)
    age_bins, plain = choose_age_bins(circuit, 0.001), draw_neurons([3], [0], random)
    for call in (
        lambda: log_joint(circuit, counts, counts > 1, np.array([0]), 0.001),
        lambda: Unrolled(circuit, counts, counts[:, 0], 0.001, 5),
        lambda: layout.pack_circuit(circuit, 0.001, age_bins, 3),
        lambda: meso.PopulationEquation(circuit, 0.001, age_bins, 3),
        lambda: compiled.simulate_neurons(circuit, plain, 5, 0.001, 1, random),
    ):
        with pytest.raises(lp.InputError, match=r"\[switching\] n?or recovery"):
            call()
