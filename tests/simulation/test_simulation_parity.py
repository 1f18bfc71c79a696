"""The compiled path against the torch core, and batches against single runs."""

import numpy as np
import pytest
import torch

import latentpop as lp
from latentpop.model.circuit import build_circuit
from latentpop.model.parameters import VARYING
from latentpop.simulation import meso, micro
from latentpop.simulation.age_bins import choose_age_bins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled import simulate as compiled
from latentpop.simulation.compiled.conserving import advance_conserving
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.compiled.units import score_units
from latentpop.simulation.drive import gather_drive
from latentpop.simulation.joint import log_joint
from latentpop.simulation.protocol import draw_neurons
from latentpop.simulation.scheme import FIT_POINTS, build_membranes, sample_stimuli

STEP, STEPS = 0.001, 150
CELL = {"tau_mem": 0.01, "resting_potential": 12.0, "threshold": 7.0, "initial_rate": 20.0}
E = {"size": 120, "reset": -2, "refractory": 0.0025, "tau_syn": 0.003, "threshold_spread": 0.5}
INHIBITORY = {"size": 60, "softness": 1.5, "delay": 0.0024, "tau_syn": 0.006}
ADAPTATION = {"adaptation_jump": [1.0, 0.1], "adaptation_tau": [0.02, 0.15]}
DEPRESSION = {"depression_use": 0.3, "depression_tau": 0.05}
TABLES = {
    "populations": {"E": {**CELL, **E, **ADAPTATION, **DEPRESSION}, "I": {**CELL, **INHIBITORY}},
    "coupling": {"E": {"E": 4, "I": -8}, "I": {"E": 10, "I": -3}},
    "shared_inputs": {"noise": {"tau": 0.02, "ceiling": 0.5, "gain": {"E": 1.0, "I": 0.5}}},
    "stimuli": {"pulse": {"times": [0.0503, 0.1], "values": [1, 0], "gain": {"E": 3}}},
}
NETWORK = lp.Network.from_dict(TABLES)
CIRCUIT = build_circuit(NETWORK)
AGE_BINS = choose_age_bins(CIRCUIT, STEP)
STIMULUS = sample_stimuli(CIRCUIT, STEP, 0, STEPS).astype(np.float32)


def start(units):
    """A compiled model, and its state after a hold in which the shared input stands at 0."""
    scheme, cohorts = layout.pack_circuit(CIRCUIT, STEP, AGE_BINS, FIT_POINTS)
    still = scheme._replace(input_kick=0 * scheme.input_kick)
    chance = np.full((1, 2, LANES), 20 * STEP)
    held = layout.Model(still, cohorts, layout.silent_units(units.population, units.membranes))
    state = start_state(held, chance, np.zeros((1, 1, LANES)), None)
    # The first value of the input is 0 too, for the torch core holds it at that.
    return layout.Model(scheme, cohorts, units), still, state


def test_the_compiled_equation_and_likelihood_match_the_joint_probability():
    random = np.random.default_rng(0)
    population = np.array([0, 0, 1])
    offsets = torch.tensor(random.normal(0, 0.2, (1, 3, len(VARYING))))
    trains = [np.array([0, 30, 32, 70, 149]), np.zeros(0, int), np.array([12, 60, 61, 110])]
    membranes = layout.pack_membranes(build_membranes(CIRCUIT, STEP, population, offsets))
    model, still, state = start(layout.Units(population, membranes, *layout.pack_trains(trains), 3))

    free, (scheme, cohorts, units) = layout.all_free(len(model.cohorts.size)), model
    first, rest = layout.trace_for(model, 1), layout.trace_for(model, STEPS - 1)
    histories = layout.start_histories(model, np.full(3, 20 * STEP), 1, STEPS)
    for own, span, trace in ((still, (0, 1), first), (scheme, (1, STEPS), rest)):
        no_tape = layout.new_tape(model)
        advance(own, cohorts, state, 0, *span, STIMULUS[span[0] :], free, 1, trace, None, no_tape)
        score_units(own, units, histories, *span, trace.felt, state, no_tape)
    counts, expected, inputs = (
        torch.tensor(np.concatenate(parts), dtype=torch.float64).movedim(-1, 0)
        for parts in zip(first[:3], rest[:3], strict=True)
    )

    spikes = torch.zeros(LANES, STEPS, 3, dtype=torch.bool)
    for unit, train in enumerate(trains):
        spikes[:, train, unit] = True
    joint = log_joint(CIRCUIT, counts, spikes, population, STEP, offsets=offsets, inputs=inputs)
    np.testing.assert_allclose(expected, joint.expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(state.log_likelihoods[0].T, joint.spikes.sum(1), atol=5e-3)


def test_the_compiled_conserving_equation_matches_torch_step_by_step():
    model, _, state = start(layout.silent_units(np.zeros(0, int), allocate(0, 6)))
    trace, free = layout.trace_for(model, STEPS), layout.all_free(len(model.cohorts.size))[0]
    advance_conserving(model.scheme, model.cohorts, state, 0, STEPS, STIMULUS, free, 1, trace)

    equation = meso.PopulationEquation(CIRCUIT.repeated(LANES), STEP, AGE_BINS, FIT_POINTS)
    counts, inputs = (torch.tensor(x).double().movedim(-1, 0) for x in (trace.counts, trace.inputs))
    twin = equation.hold(torch.full((LANES, 2), 20 * STEP).double(), 0 * inputs[:, 0], 0)
    for now, stimulus in enumerate(torch.tensor(STIMULUS).double()):
        drive = gather_drive(equation.scheme, twin.synapses, inputs[:, now], stimulus)
        twin, _ = equation.draw(twin, drive, now, counts[:, now], torch.Generator())
        twin = equation.renew(twin, counts[:, now], now)
    cohorts = np.moveaxis(state.cohorts[0], -1, 0)
    np.testing.assert_allclose(cohorts[:, :, layout.MASS], twin.mass, atol=5e-3)
    np.testing.assert_allclose(cohorts[:, :, layout.VARIANCE], twin.variance, atol=5e-3)
    np.testing.assert_allclose(np.moveaxis(state.resources[0], -1, 0), twin.resources, atol=1e-3)
    np.testing.assert_allclose(twin.mass.sum(-1), equation.groups.size)


@pytest.mark.parametrize("is_held", [True, False])
@pytest.mark.parametrize("options", [{}, {"level": "meso"}, {"level": "meso", "conserve": False}])
def test_whole_simulations_agree_in_distribution(options, is_held):
    tables = NETWORK.to_dict()
    if not is_held:
        del tables["populations"]["E"]["initial_rate"]
    network, trials = lp.Network.from_dict(tables), 64

    def statistics(device):
        """Per trial: the rate in each bin, the size of the fast noise, and the units' spikes."""
        run = lp.simulate(
            network, 0.2, trials=trials, bin=0.002, step=0.002, device=device, **options
        )
        rate = run.activity["rate"].to_numpy().reshape(trials, 4, 25, 2)
        noise = np.diff(rate, axis=2).std((1, 2))
        spikes = np.bincount(run.recording.trial_index, minlength=trials)
        return np.column_stack([rate.mean(2).reshape(trials, -1), noise, spikes])

    ours, theirs = statistics(None), statistics("cpu")
    error = np.sqrt((ours.var(0) + theirs.var(0)) / trials)
    assert (abs(ours.mean(0) - theirs.mean(0)) < 4 * error).all()
    assert (error < 0.06 * ours.mean(0)).all()


@pytest.mark.parametrize(
    "run",
    [
        micro.simulate_neurons,
        meso.simulate_populations,
        compiled.simulate_neurons,
        compiled.simulate_populations,
    ],
    ids=["torch-micro", "torch-meso", "compiled-micro", "compiled-meso"],
)
def test_each_parameter_set_of_a_batch_behaves_as_it_does_alone(run):
    network = lp.Network({"P": {**CELL, "size": 200, "threshold": {}, "refractory": {}}})
    values, random = [[5.0, 0.001], [9.0, 0.006]], np.random.default_rng(0)
    sample = draw_neurons(np.array([200]), np.array([40]), random)
    counts, spikes = run(build_circuit(network, values), sample, 600, STEP, 3, random)
    assert counts.shape == (2, 3, 600, 1)
    for index, own in enumerate(values):
        alone = network.fix(dict(zip(network.unknowns, own, strict=True)))
        rate = lp.simulate(alone, 3, observe=0).activity["rate"].mean()
        assert counts[index, :, 100:].mean() / (200 * STEP) == pytest.approx(rate, rel=0.04)
        late = (spikes[:, 0] == index) & (spikes[:, 2] >= 100)
        assert late.sum() / (40 * 3 * 0.5) == pytest.approx(rate, rel=0.08)
        assert set(spikes[late, 1]) == {0, 1, 2}
