"""The joint log-probability: its value, its gradients and its batches."""

import numpy as np
import pytest
import torch
from scipy import stats

from latentpop import InputError, Network
from latentpop.model.circuit import build_circuit
from latentpop.simulation.age_bins import choose_age_bins
from latentpop.simulation.joint import log_joint

STEP, STEPS = 0.002, 25
POPULATION = np.array([0, 1])
VALUES = {
    "E.tau_mem": 0.01,
    "E.resting_potential": 12.0,
    "E.threshold": 8.0,
    "E.softness": 1.3,
    "E.reset": -1.0,
    "E.refractory": 0.0027,
    "E.tau_syn": 0.004,
    "E.delay": 0.0031,
    "E.initial_rate": 18.0,
    "E.threshold_spread": 0.4,
    "E.adaptation_jump": 0.5,
    "E.adaptation_tau": 0.03,
    "I.tau_mem_spread": 0.002,
    "I.weight_spread": 0.2,
    "E.coupling.I": -5.0,
    "I.coupling.E": 6.0,
    "noise.tau": 0.05,
    "noise.ceiling": 0.4,
    "E.gain.noise": 1.0,
    "I.gain.pulse": 2.0,
}
CELL = {"size": 200, "tau_mem": 0.008, "resting_potential": 10, "threshold": 7, "initial_rate": 15}
NETWORK = Network(
    {
        "E": {"size": 300, **{name[2:]: {} for name in list(VALUES)[:12]}},
        "I": {**CELL, "tau_mem_spread": {}, "weight_spread": {}},
    },
    {"E": {"I": {}}, "I": {"E": {}}},
    shared_inputs={"noise": {"tau": {}, "ceiling": {}, "gain": {"E": {}}}},
    stimuli={"pulse": {"times": [0.02], "values": [1], "gain": {"I": {}}}},
)
TRUTH = torch.tensor([[VALUES[name] for name in NETWORK.unknowns]], dtype=torch.float64)
AGE_BINS = choose_age_bins(build_circuit(NETWORK, TRUTH), STEP)


def observations(batch):
    """Counts of the 3 + 4 groups, the shared input's path, and spikes."""
    random = np.random.default_rng(0)
    spikes = torch.zeros(batch, STEPS, 2, dtype=torch.bool)
    spikes[:, [3, 18], 0] = spikes[:, [10, 22], 1] = True
    counts = torch.tensor(random.uniform(0.5, 3, (batch, STEPS, 7)))
    return counts, torch.tensor(random.normal(0, 0.2, (batch, STEPS, 1))), spikes


def score(values, counts, inputs, spikes):
    circuit = build_circuit(NETWORK, values)
    return log_joint(
        circuit, counts, spikes, POPULATION, STEP, inputs=inputs, age_bins=AGE_BINS
    ).total()


@pytest.mark.parametrize("argument", [0, 1, 2], ids=["parameters", "activity", "inputs"])
def test_gradients_agree_with_finite_differences(argument):
    *arguments, spikes = TRUTH.clone(), *observations(1)
    point = arguments[argument].requires_grad_()
    (gradient,) = torch.autograd.grad(score(*arguments, spikes).sum(), point)

    size = point.numel()
    with torch.no_grad():
        widths = 1e-6 * point.flatten().abs().clamp(min=0.01)
        nudges = torch.cat([widths.diag(), -widths.diag()]).reshape(-1, *point.shape[1:])
        batch = [part.expand(2 * size, *part.shape[1:]) for part in (*arguments, spikes)]
        batch[argument] = point + nudges
        above, below = score(*batch).reshape(2, size)
    assert gradient.count_nonzero() == size
    np.testing.assert_allclose(gradient.flatten(), (above - below) / (2 * widths), 1e-4, 1e-4)


def test_a_batch_scores_as_its_members_do():
    values, data = torch.cat([TRUTH, 1.05 * TRUTH]), observations(2)
    alone = [score(values[[i]], *(part[[i]] for part in data)).item() for i in range(2)]
    assert score(values, *data).tolist() == pytest.approx(alone, rel=1e-10)
    assert score(TRUTH, *data)[0].item() == pytest.approx(alone[0], rel=1e-10)


def test_neurons_without_memory_score_as_binomials():
    cell = {**CELL, "resting_potential": 0, "threshold": -np.log(30)}
    counts = np.random.default_rng(0).integers(5, 20, (1, STEPS, 1)).astype(float)
    spikes = observations(1)[2][..., :1]
    circuit = build_circuit(Network({"P": cell}))
    joint = log_joint(circuit, torch.tensor(counts), spikes, np.array([0]), STEP)
    chance = -np.expm1(-30 * STEP)
    np.testing.assert_allclose(joint.activity, stats.binom.logpmf(counts, 200, chance), 1e-6)
    # A unit that has just fired can fire again only in the later part of the next step.
    usual = ~spikes.roll(1, 1)
    np.testing.assert_allclose(joint.spikes[usual], stats.bernoulli.logpmf(spikes[usual], chance))


def test_improbable_data_has_a_finite_score_and_gradient():
    counts, inputs, spikes = observations(1)
    values = TRUTH.clone()
    values[0, list(NETWORK.unknowns).index("E.threshold")] = 200
    total = score(values.requires_grad_(), counts, inputs, ~spikes)
    assert total.isfinite().all()
    assert torch.autograd.grad(total.sum(), values)[0].isfinite().all()


def test_mismatched_arguments_are_refused():
    counts, inputs, spikes = observations(3)
    with pytest.raises(InputError, match="counts of 7 groups, not 2"):
        score(TRUTH, counts[..., :2], inputs, spikes)
    with pytest.raises(InputError, match=r"not \(3, 25, 7\) and \(3, 24, 2\)"):
        score(TRUTH, counts, inputs, spikes[:, 1:])
    with pytest.raises(InputError, match="1 or 3 parameter sets, not 2"):
        score(TRUTH.repeat(2, 1), counts, inputs, spikes)
    with pytest.raises(InputError, match="Pass their paths"):
        score(TRUTH, counts, None, spikes)
