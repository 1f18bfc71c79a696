"""The description of an input that switches, and of recovery."""

import tomllib

import numpy as np
import pytest
import torch

from latentpop import InputError, Network
from latentpop.model.circuit import build_circuit
from latentpop.model.network import has_switching_form

CELL = {"size": 100, "tau_mem": 0.005, "resting_potential": 0, "threshold": -1.5}
SWITCHING = {"dwell": [0.2, 0.1], "level": {"E": [-2, 1]}}
RECOVERY = {"recovery_jump": [3, {}], "recovery_tau": [0.003, 0.1], "recovery_spread": [1, {}]}
NETWORK = Network(
    {"E": {**CELL, **RECOVERY, "gain_spread": {}, "latency_spread": 0.005}, "I": CELL},
    parameters={"up": {"low": 0, "high": 3}},
    switching={
        "dwell": [0.2, {}, 1],
        "next": np.array([[0, 1, 0], [0.5, 0, 0.5], [1, 0, 0]]),
        "level": {"E": ["-up", "up", {}]},
    },
)


def test_values_land_in_their_places_under_their_names():
    assert list(NETWORK.unknowns) == [
        "up",
        "E.gain_spread",
        "E.recovery_jump.2",
        "E.recovery_spread.2",
        "switching.dwell.2",
        "E.level.3",
    ]
    values = torch.tensor([[2, 0.25, -1, 0.5, 4, 3]], dtype=torch.float64, requires_grad=True)
    circuit = build_circuit(NETWORK, values)
    assert circuit.state_dwell.tolist() == [[0.2, 4, 1]]
    assert circuit.state_level.tolist() == [[[-2, 2, 3], [0, 0, 0]]]
    assert circuit.recovery_jump.tolist() == [[[3, -1], [0, 0]]]
    assert circuit.recovery_spread.tolist() == [[[1, 0.5], [0, 0]]]
    assert circuit.gain_spread.tolist() == [[0.25, 0]]
    assert circuit.latency_spread.tolist() == [[0.005, 0]]
    assert not circuit.varies.any()
    circuit.state_level.square().sum().backward()
    assert values.grad.tolist() == [[8, 0, 0, 0, 0, 6]]


def test_a_model_survives_its_file_and_can_be_fixed():
    assert Network.from_dict(tomllib.loads(NETWORK.to_text())) == NETWORK
    known = NETWORK.fix({**dict.fromkeys(NETWORK.unknowns, 0.5), "switching.dwell.1": 7})
    assert not known.unknowns
    assert known.to_dict()["switching"]["dwell"] == [7, 0.5, 1]


def test_profiles_modes_and_homeostasis_have_their_places_and_defaults():
    cell = {**CELL, "recovery_jump": [3, 1], "recovery_tau": [0.1, 1], "recovery_spread": [2, 3]}
    network = Network(
        {"E": {**cell, "recovery_modes": [[1, {}], [0, 2]], "homeostasis": {}}, "I": cell},
        switching={**SWITCHING, "level": {"E": [-2, 1], "I": [4, 5]}, "profile": {"E": [7, {}]}},
    )
    assert list(network.unknowns) == ["E.homeostasis", "E.recovery_modes.1.2", "E.profile.2"]
    assert Network.from_dict(tomllib.loads(network.to_text())) == network
    values = torch.tensor([[0.5, -1, 6]], dtype=torch.float64, requires_grad=True)
    circuit = build_circuit(network, values)
    assert circuit.homeostasis.tolist() == [[0.5, 0]]
    assert circuit.recovery_scatter.tolist() == [[[[2, -2], [0, 6]], [[2, 0], [0, 3]]]]
    assert circuit.state_profile.tolist() == [[[7, 6], [4, 5]]]
    (circuit.recovery_scatter.sum() + circuit.state_profile.sum()).backward()
    assert values.grad.tolist() == [[0, 2, 1]]
    known = network.fix(dict(zip(network.unknowns, [0.5, -1, 6], strict=True)))
    assert build_circuit(known).recovery_scatter.equal(circuit.recovery_scatter)


def test_the_occupancy_is_visits_times_dwell():
    chain = build_circuit(NETWORK, np.ones(6)).chain
    assert chain.occupancy(np.array([1, 2, 4])) == pytest.approx([0.2, 0.4, 0.4])


def test_which_networks_need_the_exact_method():
    assert not has_switching_form(Network({"E": {**CELL, "recovery_jump": []}}))
    assert has_switching_form(Network({"E": CELL}, switching=SWITCHING))
    assert has_switching_form(Network({"E": {**CELL, "recovery_jump": 1, "recovery_tau": 0.1}}))


def test_thousands_of_unknowns_can_be_fixed():
    names = [f"P{k}" for k in range(40)]
    switching = {"dwell": [{}] * 64, "level": {name: [{}] * 64 for name in names}}
    network = Network(dict.fromkeys(names, CELL), switching=switching)
    values = np.linspace(0.1, 5, 41 * 64)
    known = network.fix(dict(zip(network.unknowns, values, strict=True)))
    assert build_circuit(known).state_level.equal(build_circuit(network, values).state_level)
    with pytest.raises(InputError, match="and 2612 more"):
        build_circuit(network)


APART = [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dwell": [0.1]}, "2 to 64 states, but has 1"),
        ({"dwell": [0.1] * 65}, "2 to 64 states, but has 65"),
        ({"dwell": 0.1}, r"needs dwell = \[...\]"),
        ({"dwell": [0.1, 0]}, "switching.dwell.2 must be positive"),
        ({"dwel": [1, 1]}, "Did you mean 'dwell'"),
        ({"next": [[0, 1]]}, "2 rows in switching.next, .* has 1"),
        ({"next": [0, 1]}, "2 numbers in row 1 of switching.next"),
        ({"next": [[0, 1], [0.9, 0]]}, "row 2 of switching.next .* the sum is 0.9"),
        ({"next": [[0, 1], [0.5, 0.5]]}, "Row 2 of switching.next lets a state follow itself"),
        ({"next": [[0, {}], [1, 0]]}, "must be a finite number"),
        ({"dwell": [1] * 4, "next": APART}, "never reach each other"),
        ({"initial": [1.5, -0.5]}, "switching.initial must be 0 or more"),
        ({"level": {"E": [1, 2, 3]}}, "2 values in E.level, .* has 3"),
        ({"level": {"E": 1}}, "2 values in E.level, .* is 1"),
        ({"level": {"F": [1, 2]}}, "unknown key 'F'"),
        ({"level": {}}, "reaches no population"),
        ({"profile": {"E": [1]}}, "2 values in E.profile, .* has 1"),
        ({"profile": {"F": [1, 2]}}, "unknown key 'F'"),
        ({"profile": [1, 2]}, "switching.profile must be a table"),
    ],
)
def test_a_bad_switching_table_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        Network({"E": CELL}, switching={**SWITCHING, **change})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gain_spread": 0.3}, r"E.gain_spread .* Add \[switching\]"),
        ({"preference_spread": {}}, r"E.preference_spread .* Add \[switching\]"),
        ({"latency_spread": 5}, "Times are in seconds"),
        ({"recovery_jump": [1, 2], "recovery_tau": 0.1}, "one recovery_tau for each"),
        ({**RECOVERY, "recovery_spread": 1}, "one recovery_spread for each"),
        ({"recovery_spread": 1}, "one recovery_spread for each"),
        ({**RECOVERY, "recovery_spread": [1, -1]}, "E.recovery_spread.2 must be non-negative"),
        ({"recovery_jump": [1] * 17}, "17 entries in E.recovery_jump, and the limit is 16"),
        ({"recovery_modes": [[1]]}, "E.recovery_modes needs a row for each of the 0"),
        ({**RECOVERY, "recovery_modes": [[1, 0]]}, "a row for each of the 2"),
        ({**RECOVERY, "recovery_modes": [[1, 0], [1]]}, "as many numbers in each"),
        ({**RECOVERY, "recovery_modes": [1, 0]}, "as many numbers in each"),
        ({**RECOVERY, "recovery_modes": 1}, "a row for each of the 2"),
        ({**RECOVERY, "recovery_modes": [[1, 0], [np.nan, 1]]}, "modes.2.1 must be a finite"),
        ({"homeostasis": 1.5}, "E.homeostasis must be at most 1, but it is 1.5"),
        ({"homeostasis": {"high": 2}}, "at most 1, but its range reaches 2"),
        ({"homeostasis": -0.1}, "E.homeostasis must be non-negative"),
        ({"homeostasis": True}, "E.homeostasis must be a finite number"),
    ],
)
def test_bad_population_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Network({"E": {**CELL, **keys}})
