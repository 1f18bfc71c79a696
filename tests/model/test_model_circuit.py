"""From a description to tensors."""

import numpy as np
import pytest
import torch

from latentpop import InputError, Network
from latentpop.model.circuit import build_circuit

CELL = {"size": 100, "tau_mem": 0.02, "resting_potential": 14.4, "threshold": 3.7}
NETWORK = Network(
    {
        "E": {**CELL, "adaptation_jump": [1, 2], "adaptation_tau": [0.1, 1]},
        "I": {**CELL, "reset": {}},
    },
    {"E": {"E": 5, "I": "-J"}, "I": {"I": "-J"}},
    parameters={"J": {"low": 1, "high": 30}},
)


def test_each_parameter_set_lands_in_its_places():
    circuit = build_circuit(NETWORK, [[10, -1], [20, -2]])
    assert circuit.coupling.tolist() == [[[5, -10], [0, -10]], [[5, -20], [0, -20]]]
    assert circuit.reset.tolist() == [[0, -1], [0, -2]]
    assert circuit.adaptation_jump[0].tolist() == [[1, 2], [0, 0]]
    assert circuit.softness.eq(1).all()
    assert circuit.initial_rate.isnan().all()


def test_a_shared_parameter_gathers_the_gradient_of_every_use():
    values = torch.tensor([[10.0, -1.0]], requires_grad=True)
    build_circuit(NETWORK, values).coupling.sum().backward()
    assert values.grad.tolist() == [[-2, 0]]


def test_values_must_match_the_unknowns():
    with pytest.raises(InputError, match=r"unknown values \(J, I.reset\)"):
        build_circuit(NETWORK)
    with pytest.raises(InputError, match=r"shape \(batch, 2\), not \(1, 3\)"):
        build_circuit(NETWORK, [1, 2, 3])


def test_neurons_have_the_stated_means_and_spreads():
    spreads = {"threshold": 0.3, "resting_potential": 1, "tau_mem": 0.01, "weight": 0.4}
    cell = {**CELL, **{f"{key}_spread": sd for key, sd in spreads.items()}}
    circuit = build_circuit(Network({"E": cell}))
    scores, weights = np.polynomial.hermite_e.hermegauss(20)
    offsets = circuit.offset_sd * torch.tensor(scores)[:, None]
    own = circuit.own_values(np.zeros(20, int), offsets)[0].numpy()
    mean = np.average(own, 0, weights)
    assert mean == pytest.approx([3.7, 14.4, 0.02, 1])
    assert np.average((own - mean) ** 2, 0, weights) ** 0.5 == pytest.approx([*spreads.values()])
    assert (own[:, 2:] > 0).all()
