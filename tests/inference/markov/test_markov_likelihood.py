"""Forward-backward against enumeration of every path of states, and against torch's autograd."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import latentpop as lp
from latentpop.inference.markov.likelihood import HMM, Clock, Likelihood, Passes
from latentpop.inference.markov.segments import TAU_MEM, Stimulation, Trains, cut_trials
from latentpop.inference.switching.information import expectations_of
from latentpop.model.stimuli import parse_stimulus
from latentpop.simulation.renewal import AGES

STEP, POPULATION, FIRST_AGE = 0.01, np.array([0, 1, 0]), np.array([0.004, 0.05, 3.0])
CLOCK = Clock(STEP, POPULATION)
SIGNALS = tuple(parse_stimulus("click", {"events": [0.012], "lags": [0, 0.01, 0.03]})[1])


def example(seed, states, durations, coupling=0.0, rate=60):
    """A random model, and spikes of which the last unit has none."""
    random = np.random.default_rng(seed)
    trials = np.repeat(np.arange(len(durations)), random.poisson(2 * rate * np.array(durations)))
    times = random.random(len(trials)) * np.array(durations)[trials]
    recording = lp.Recording(
        times,
        random.integers(2, size=len(times)),
        trials=trials,
        duration=durations,
        unit_ids=range(3),
        trial_ids=range(len(durations)),
    )
    hmm = HMM(
        log_rate=random.normal(3.5, 1, (3, states)),
        recovery=random.normal(0, 0.7, (3, len(AGES) - 1)),
        transition=random.dirichlet(np.ones(states), states),
        start=random.dirichlet(np.ones(states), 2),
        steady=random.uniform(5, 50, (2, states)),
        coupling=random.normal(0, coupling, (2, 2)),
        release=random.uniform(0.2, 0.8, 2),
        stimulus_gain=random.normal(0, 1, (2, 2)),
    )
    return recording, hmm, Trains(recording, STEP, FIRST_AGE, Stimulation(SIGNALS))


def likelihood_of(trains, longest=4096):
    return Likelihood(trains.batches(cut_trials(trains.recording, STEP, longest)), CLOCK)


def tabulate(recording, trial):
    """Seconds and spikes (steps, units, ages), from the overlaps of steps with the bins of age."""
    duration = recording.durations[trial]
    edges = np.append(np.arange(0, duration - 1e-9, STEP), duration)
    seconds, spikes = np.zeros((2, len(edges) - 1, 3, len(AGES) - 1))
    for unit in range(3):
        own = recording.times[(recording.trial_index == trial) & (recording.unit_index == unit)]
        for last, following in zip([-FIRST_AGE[unit], *own], [*own, duration], strict=True):
            starts = np.maximum(edges[:-1, None], last + AGES[:-1])
            stops = np.minimum(np.minimum(edges[1:, None], last + AGES[1:]), following)
            seconds[:, unit] += (stops - starts).clip(0)
            if following < duration:
                spikes[int(following / STEP), unit, np.digitize(following - last, AGES) - 1] += 1
    return torch.tensor(seconds), torch.tensor(spikes)


def emission(hmm, seconds, spikes, state, inputs):
    """The log density of one step's spikes, given its state and the populations' inputs."""
    log_hazard = (hmm.log_rate[:, state] + inputs[POPULATION])[:, None] + hmm.recovery
    return (spikes * log_hazard - seconds * log_hazard.exp()).sum()


def drives(hmm, trains, steps):
    return torch.tensor(trains.stimulation.sample(0, 0, steps, STEP)).double() @ hmm.stimulus_gain.T


def enumerate_paths(hmm, trains, trial):
    """Every path (paths, steps), and its joint log density with each path's own recurrent input."""
    seconds, spikes = tabulate(trains.recording, trial)
    paths = list(itertools.product(range(len(hmm.transition)), repeat=len(seconds)))
    drive, joints = drives(hmm, trains, len(seconds)), []
    for path in paths:
        joint = hmm.start[1, path[0]].log() + hmm.transition[path[:-1], path[1:]].log().sum()
        synapse = hmm.steady[:, path[0]]
        for step, state in enumerate(path):
            inputs = drive[step] + hmm.coupling @ (synapse - hmm.steady[:, state])
            joint = joint + emission(hmm, seconds[step], spikes[step], state, inputs)
            synapse = torch.lerp(synapse, hmm.steady[:, state] * inputs.exp(), hmm.release)
        joints.append(joint)
    return np.array(paths), torch.stack(joints)


def mixing_filter(hmm, trains, trial):
    """The interacting-multiple-model filter in plain torch."""
    seconds, spikes = tabulate(trains.recording, trial)
    drive, total = drives(hmm, trains, len(seconds)), 0
    predicted, synapse = hmm.start[1], hmm.steady
    for step in range(len(seconds)):
        inputs = drive[step, :, None] + hmm.coupling @ (synapse - hmm.steady)
        scores = [emission(hmm, seconds[step], spikes[step], *pair) for pair in enumerate(inputs.T)]
        joint = predicted.log() + torch.stack(scores)
        total, filtered = total + joint.logsumexp(0), joint.softmax(0)
        synapse = torch.lerp(synapse, hmm.steady * inputs.exp(), hmm.release[:, None])
        predicted = filtered @ hmm.transition
        synapse = (synapse * filtered) @ hmm.transition / predicted
    return total


def tensors(hmm):
    return HMM._make(torch.tensor(part, requires_grad=True) for part in hmm)


def assert_same_likelihood(trains, wanted, hmm, fields=HMM._fields):
    arrays = HMM._make(part.detach().numpy() for part in hmm)
    value, gradient = likelihood_of(trains).value_and_gradient(arrays)
    assert value == pytest.approx(wanted.item(), abs=1e-3)
    slopes = torch.autograd.grad(wanted, [getattr(hmm, name) for name in fields])
    for name, theirs in zip(fields, slopes, strict=True):
        ours = getattr(gradient, name)
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * (1 + theirs.abs().max()), err_msg=name)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.lists(st.floats(0.003, 0.039), min_size=1, max_size=3))
def test_the_likelihood_and_its_gradient_are_those_of_enumeration(seed, durations):
    _, hmm, trains = example(seed, 3, durations)
    hmm = tensors(hmm)
    wanted = sum(enumerate_paths(hmm, trains, k)[1].logsumexp(0) for k in range(len(durations)))
    fields = ("log_rate", "recovery", "start", "stimulus_gain", "transition", "coupling")
    assert_same_likelihood(trains, wanted, hmm, fields)


def test_the_smoother_its_counts_and_its_paths_are_those_of_enumeration():
    _, hmm, trains = example(0, 3, [0.046])
    with torch.no_grad():
        paths, joints = enumerate_paths(tensors(hmm), trains, 0)
    chances, visits = joints.softmax(0).numpy(), np.eye(3)[paths]
    likelihood, passes = likelihood_of(trains), Passes(hmm, CLOCK)
    (batch,) = likelihood.batches
    np.testing.assert_allclose(passes.smooth(batch)[0], np.tensordot(chances, visits, 1), atol=1e-5)

    moves = np.einsum("p,pts,ptr->sr", chances, visits[:, :-1], visits[:, 1:])
    np.testing.assert_allclose(expectations_of(likelihood, hmm).transitions, moves, atol=1e-5)
    random = np.random.default_rng(0)
    drawn = np.eye(3)[[passes.sample_path(batch, random) for _ in range(4000)]]
    counted = np.einsum("pts,ptr->sr", drawn[:, :-1], drawn[:, 1:]) / len(drawn)
    np.testing.assert_allclose(counted, moves, atol=0.05)


@pytest.mark.parametrize("states", [2, 5, 16, 19])
def test_the_gradient_through_the_feedback_is_that_of_autograd(states):
    _, hmm, trains = example(states, states, [0.123, 0.05], coupling=0.01)
    hmm = tensors(hmm)
    wanted = mixing_filter(hmm, trains, 0) + mixing_filter(hmm, trains, 1)
    assert_same_likelihood(trains, wanted, hmm)


def test_mixing_the_feedback_errs_only_at_second_order_in_the_coupling():
    def error(seed, scale):
        _, hmm, trains = example(seed, 2, [0.06], coupling=0.002)
        scaled = hmm._replace(coupling=scale * hmm.coupling)
        exact = enumerate_paths(tensors(scaled), trains, 0)[1].logsumexp(0).item()
        return abs(likelihood_of(trains).by_step(scaled).sum() - exact)

    # In a single example the second order can happen to be small beside the third.
    whole, half = (sum(error(seed, scale) for seed in range(8)) for scale in (1, 0.5))
    assert whole / half == pytest.approx(4, rel=0.15)


def test_cutting_a_long_trial_keeps_each_units_last_spike():
    _, hmm, trains = example(0, 1, [7.005], rate=2)
    whole, cut = (likelihood_of(trains, longest).by_step(hmm) for longest in (4096, 37))
    np.testing.assert_allclose(cut, whole, atol=1e-4)


def test_hours_of_silence_and_a_burst_stay_finite():
    recording = lp.Recording(
        np.linspace(5000, 5000.01, 300), [0] * 300, duration=7200, unit_ids=range(3)
    )
    trains = Trains(recording, STEP, FIRST_AGE, Stimulation(SIGNALS))
    value, gradient = likelihood_of(trains).value_and_gradient(example(0, 12, [1], 0.01)[1])
    assert np.isfinite(value)
    assert all(np.isfinite(part).all() for part in gradient)


def test_a_stimulus_charges_the_membrane_with_its_time_constant():
    signals = tuple(parse_stimulus("light", {"times": [0.0], "values": [2.0]})[1])
    step = TAU_MEM / 10
    voltage = Stimulation(signals).sample(0, 0, 60, step)[:, 0]
    middles = (np.arange(60) + 0.5) * step
    assert voltage == pytest.approx(2 * -np.expm1(-middles / TAU_MEM), abs=0.004)
