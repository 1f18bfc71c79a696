"""The joint probability for all steps at once, against the one that steps through time."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from latentpop import Network
from latentpop.inference.baum_viterbi.unrolled import Unrolled, recur, remembered_steps
from latentpop.model.circuit import build_circuit
from latentpop.simulation.age_bins import build_ladder
from latentpop.simulation.joint import log_joint, score_counts

STEP, STEPS, AGES = 0.002, 60, 30
POPULATION = np.array([0, 1, 0])
VALUES = {
    "E.tau_mem": 0.003,
    "E.resting_potential": 10.0,
    "E.threshold": 7.0,
    "E.softness": 1.3,
    "E.reset": -1.0,
    "E.refractory": 0.0027,
    "E.tau_syn": 0.004,
    "E.delay": 0.0031,
    "E.initial_rate": 18.0,
    "E.adaptation_jump": 0.5,
    "E.adaptation_tau": 0.05,
    "E.coupling.I": -5.0,
    "I.coupling.E": 6.0,
    "I.gain.pulse": 2.0,
}
CELL = {"size": 200, "tau_mem": 0.002, "resting_potential": 10, "threshold": 7, "initial_rate": 15}
NETWORK = Network(
    {"E": {"size": 300, **{name[2:]: {} for name in list(VALUES)[:11]}}, "I": CELL},
    {"E": {"I": {}}, "I": {"E": {}}},
    stimuli={"pulse": {"times": [0.02], "values": [1], "gain": {"I": {}}}},
)


def leaves():
    random = np.random.default_rng(0)
    values = torch.tensor([[VALUES[name] for name in NETWORK.unknowns]], dtype=torch.float64)
    counts = torch.tensor(random.uniform(4, 9, (2, STEPS, 2)))
    spikes = torch.tensor(random.random((2, STEPS, 3)) < 0.06)
    return values.requires_grad_(), counts.requires_grad_(), spikes


def at_once(circuit, counts, spikes, ages=AGES, sums_by_matrix=True):
    chance = (STEP * circuit.initial_rate).expand(len(counts), -1)
    equation = Unrolled(circuit, counts, chance, STEP, ages)
    equation.sums_by_matrix = sums_by_matrix
    expected = equation.expected()
    return expected, equation.score_spikes(spikes, POPULATION, expected)


@pytest.mark.parametrize("sums_by_matrix", [False, True])
def test_values_and_gradients_match_the_stepping_equation(sums_by_matrix):
    values, counts, spikes = leaves()
    circuit = build_circuit(NETWORK, values)
    joint = log_joint(circuit, counts, spikes, POPULATION, STEP, age_bins=build_ladder((AGES,)))
    expected, units = at_once(circuit, counts, spikes, AGES, sums_by_matrix)
    torch.testing.assert_close(expected, joint.expected, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(units, joint.spikes, rtol=1e-6, atol=1e-6)

    total = score_counts(counts, expected, circuit.size).sum() + units.sum()
    fast = torch.autograd.grad(total, (values, counts), retain_graph=True)
    slow = torch.autograd.grad(joint.total().sum(), (values, counts))
    torch.testing.assert_close(fast, slow, rtol=1e-4, atol=1e-4)


@torch.no_grad()
def test_the_remembered_ages_suffice_in_single_precision():
    values, counts, spikes = leaves()
    values[0, list(NETWORK.unknowns).index("E.tau_mem")] = 0.015
    single = build_circuit(NETWORK, values.float())
    ages = remembered_steps(single, STEP)
    exact = at_once(build_circuit(NETWORK, values), counts, spikes, 4 * ages)[0]
    # A longer lead-in alone changes the first steps.
    error, too_few = (
        (at_once(single, counts.float(), spikes, kept)[0] / exact - 1)[:, 20:].abs().mean()
        for kept in (ages, ages // 6)
    )
    assert error < 0.02 < too_few


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(0, 100))
def test_a_recurrence_and_its_gradient_match_a_loop(steps, seed):
    keep, inflow = torch.tensor(np.random.default_rng(seed).random((2, 3, steps)))
    inputs = keep.requires_grad_(), inflow.requires_grad_()
    looped = [torch.ones(3)]
    for now in range(steps):
        looped.append(keep[:, now] * looped[-1] + inflow[:, now])
    results = recur(keep, inflow, torch.ones(3, 1)), torch.stack(looped[1:], 1)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(x.square().sum(), inputs) for x in results))
