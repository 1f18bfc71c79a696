"""Describing a circuit: what is read, what is refused, and what survives a round trip."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from latentpop import InputError, Network
from latentpop.model import parameters as described
from latentpop.model.files import shipped_text
from latentpop.model.network import hidden_populations

ROOT = Path(__file__).resolve().parents[2]
CELL = {"size": 100, "tau_mem": 0.02, "resting_potential": 14.4, "threshold": 3.7}
TEXT = "[populations.E]\nsize = 100\ntau_mem = 0.02\nresting_potential = 14.4\nthreshold = 3.7\n"


def between(low, high):
    return {"low": low, "high": high}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"treshold": 3}, "unknown key 'treshold'. Did you mean 'threshold'?"),
        ({"Tau_Syn": 0.003}, "Did you mean 'tau_syn'?"),
        ({"threshold": between(4, 4)}, "E.threshold has an empty range"),
        ({"threshold": between(5, 2)}, "low (5) must be below high (2)"),
        ({"threshold": {"low": 1, "hihg": 2}}, "Did you mean 'high'?"),
        ({"threshold": [1, 2]}, "Write a range as { low"),
        ({"threshold": float("nan")}, "E.threshold must be a finite number"),
        ({"threshold": 10**400}, "E.threshold must be a finite number"),
        ({"threshold": True}, "must be a finite number, not True"),
        ({"threshold": "3.7"}, "Numbers are written without quotes"),
        ({"delay": ""}, "E.delay is empty"),
        ({"tau_mem": 0}, "E.tau_mem must be positive, but it is 0 s"),
        ({"tau_mem": 20}, "Times are in seconds"),
        ({"refractory": between(1, 4)}, "at most 1 s, but its range reaches 4 s"),
        ({"delay": between(-0.001, 0.01)}, "must be non-negative, but its range reaches -0.001"),
        ({"threshold_spread": -1}, "must be non-negative"),
        ({"size": 10.5}, "whole number of neurons"),
        ({"size": 0}, "E.size must be positive"),
        ({"size": 1e30}, "E.size must be at most"),
        ({"adaptation_jump": 1}, "one adaptation_tau for each adaptation_jump"),
        ({"adaptation_jump": [1, 2], "adaptation_tau": [0.1]}, "one adaptation_tau for each"),
    ],
)
def test_a_bad_population_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Network({"E": {**CELL, **change}})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"populations": {}}, "no populations"),
        ({"populations": {"E": {"size": 10}}}, "E needs tau_mem: the membrane time constant (s)"),
        ({"populations": [CELL]}, "[populations] must be a table"),
        ({"populations": {"E ": CELL}}, "no spaces around them"),
        ({"couplings": {}}, "Did you mean 'coupling'?"),
        ({"coupling": [[1.0]]}, "[coupling] must be a table"),
        ({"coupling": np.ones((2, 2))}, "[coupling] must be a table"),
        ({"coupling": {"X": {"E": 1}}}, "unknown key 'X'. Known names: E."),
        ({"coupling": {"E": {"X": 1}}}, "[coupling.E] has an unknown key 'X'"),
        ({"coupling": {"E": {"E": "-J_i"}}, "parameters": {"J_I": 1}}, "Did you mean 'J_I'?"),
        ({"parameters": {"J": between(1, 2)}}, "'J' is never used"),
        ({"parameters": {"J": {"low": 1}}}, "needs both low and high"),
        ({"parameters": {"J": "K", "K": 1}}, "must be a number or a range"),
        ({"parameters": {"E.size": 1}}, "both called 'E.size'"),
        (
            {"parameters": {"t": 0.02}, "populations": {"E": {**CELL, "tau_mem": "-t"}}},
            "must be positive, but it is -0.02",
        ),
        ({"shared_inputs": {"x": {"tau": 0.1}}}, "x reaches no population"),
        ({"shared_inputs": {"x": {"gain": {"E": 1}}}}, "x needs tau"),
        ({"stimuli": {"s": {"times": [0, 1], "values": [1]}}}, "has 2 and 1"),
        ({"stimuli": {"s": {"times": [1, 1], "values": [1, 0]}}}, "s.times must rise"),
        ({"stimuli": {"s": {"times": 1, "values": 1}}}, "must be a list of numbers"),
    ],
)
def test_a_bad_model_is_refused_by_name(tables, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Network.from_dict({"populations": {"E": CELL}, **tables})


def test_unknowns_are_named_by_where_they_stand():
    adapting = {"adaptation_jump": [1, {}], "adaptation_tau": [0.1, 1]}
    network = Network(
        {"E": {**CELL, "threshold": {"high": 6}, **adapting}, "I": CELL},
        {"E": {"I": "-J", "E": between(0, 5)}, "I": {"I": "-J"}},
        parameters={"J": between(8, 40)},
        shared_inputs={"arousal": {"tau": between(0.1, 1), "gain": {"I": between(0, 2)}}},
    )
    assert network.unknowns == {
        "J": (8, 40),
        "E.threshold": (-5, 6),
        "E.adaptation_jump.2": (0, 3),
        "E.coupling.E": (0, 5),
        "arousal.tau": (0.1, 1),
        "I.gain.arousal": (0, 2),
    }


def test_fix_returns_a_changed_copy():
    network = Network({"E": {**CELL, "size": {}, "threshold": {}}})
    fixed = network.fix(pd.Series({"E.size": 200.4, "E.threshold": 3.7, "E.tau_mem": 0.01}))
    assert fixed == Network({"E": {**CELL, "size": 200, "tau_mem": 0.01}})
    assert list(network.unknowns) == ["E.size", "E.threshold"]
    with pytest.raises(InputError, match=re.escape("Did you mean 'E.threshold'?")):
        network.fix({"E.treshold": 1})


def test_a_network_shares_nothing_with_its_tables():
    cell = dict(CELL)
    network = Network({"E": cell})
    cell["size"] = network.to_dict()["populations"]["E"]["size"] = 1
    assert network == Network({"E": CELL})


@st.composite
def networks(draw):
    names = st.text(st.characters(codec="utf-8", exclude_characters="."), min_size=1, max_size=4)
    names = names.filter(lambda name: name == name.strip())
    populations = draw(st.lists(names, min_size=1, max_size=3, unique=True))

    def value(parameter):
        number = st.floats(*parameter.usual)
        ends = st.lists(number, min_size=2, max_size=2, unique=True).map(sorted)
        return st.one_of(number, ends.map(lambda pair: between(*pair)))

    def table(keys):
        values = {key: value(parameter) for key, parameter in keys.items()}
        required = {key: values.pop(key) for key in keys if keys[key].default is None}
        return draw(st.fixed_dictionaries(required, optional=values))

    def by_population(values):
        return draw(st.dictionaries(st.sampled_from(populations), values, min_size=1))

    def population():
        traces = draw(st.integers(0, 2))
        adaptation = {
            key: [draw(value(parameter)) for _ in range(traces)]
            for key, parameter in described.ADAPTATION.items()
        }
        keys = dict(described.POPULATION)
        del keys[draw(st.sampled_from(["weight_spread", "input_spread"]))]
        return {**table(keys), "size": draw(st.integers(1, 10**6)), **adaptation}

    weights = st.one_of(value(described.COUPLING), st.sampled_from(["weight", "-weight"]))
    gain = by_population(value(described.GAIN))
    return Network(
        {name: {**population(), "reset": "-weight"} for name in populations},
        {name: by_population(weights) for name in populations},
        parameters={"weight": draw(value(described.COUPLING))},
        shared_inputs={"noise": {**table(described.SHARED_INPUT), "gain": gain}},
        stimuli={"pulse": {"times": [0.1, 0.2], "values": [1, 0], "gain": gain}},
    )


@given(networks())
def test_toml_round_trips_exactly(network):
    again = Network.from_dict(tomllib.loads(network.to_text()))
    assert again == network
    assert list(again.unknowns.items()) == list(network.unknowns.items())


def test_numpy_values_are_written_as_plain_numbers(tmp_path):
    pulse = {"times": np.arange(2), "values": np.ones(2, np.float32), "gain": {"É": np.int8(2)}}
    network = Network({"É": {**CELL, "size": np.int64(5)}}, stimuli={"pulse": pulse})
    network.to_toml(tmp_path / "model.toml")
    assert Network.from_toml(tmp_path / "model.toml") == network


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_from_other_editors_read_the_same(tmp_path, encoding, newline):
    path = tmp_path / "model.toml"
    path.write_bytes(f"# τ in s\n{TEXT}".replace("\n", newline).encode(encoding))
    assert Network.from_toml(path) == Network({"E": CELL})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "model.toml: The model has no populations"),
        (TEXT.replace("0.02", "0,02").encode(), "The line reads 'tau_mem = 0,02'"),
        (TEXT.replace("= 100", "=\xa0100").encode(), r"The line reads 'size =\xa0100'"),
        (f"{TEXT}delay = ".encode(), "is not valid TOML"),
        (f'{TEXT}["café"]'.encode("cp1252"), "not UTF-8 text at line 6"),
        (f"{TEXT}dely = 0".encode(), "model.toml: [populations.E] has an unknown key 'dely'"),
    ],
)
def test_a_bad_file_is_refused_with_its_name(tmp_path, content, message):
    (tmp_path / "model.toml").write_bytes(content)
    with pytest.raises(InputError, match=re.escape(message)):
        Network.from_toml(tmp_path / "model.toml")


def test_paths_that_do_not_work_are_refused(tmp_path):
    with pytest.raises(InputError, match="Cannot read the model file"):
        Network.from_toml(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="path of a model file, not a dict"):
        Network.from_toml(CELL)
    with pytest.raises(InputError, match="a folder has that name"):
        Network({"E": CELL}).to_toml(tmp_path)


def test_the_benchmark_models_load(shared):
    unknowns = {
        path.stem: len(Network.from_toml(path).unknowns)
        for path in (shared / "benchmarks").glob("*.toml")
    }
    assert unknowns["winner-take-all"] == 0
    assert unknowns["winner-take-all-free"] == 12
    assert unknowns["winner-take-all-tied"] == 8
    assert unknowns["cluster-states-free"] == 1


def test_the_manual_lists_every_key_as_it_is_described():
    manual = (ROOT / "docs" / "model.md").read_text(encoding="utf-8")
    for key, parameter in {
        **described.POPULATION,
        **described.ADAPTATION,
        **described.RECOVERY,
        **described.TUNING,
        **described.SHARED_INPUT,
    }.items():
        (row,) = (line for line in manual.splitlines() if line.startswith(f"| `{key}` |"))
        assert f"| {parameter.unit} | {parameter.constraint}".replace("  ", " ") in row
        assert row.endswith("| {:g} to {:g} |".format(*parameter.usual))
        assert ("required" in row) == (parameter.default is None)


@pytest.mark.parametrize("name", ["culture", "cortex"])
def test_a_circuit_that_ships_can_be_written_out_and_read_again(name, tmp_path):
    (path := tmp_path / "mine.toml").write_text(shipped_text(name), encoding="utf-8")
    network = Network.from_toml(name)
    assert Network.from_toml(path) == network == Network.from_dict(network.to_dict())
    assert hidden_populations(network) == [False, True][: len(network.populations)]
    assert network.unknowns["E.coupling.E"].quantile(0.5) == pytest.approx((10 * 600) ** 0.5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"threshold": {"low": -1, "high": 2, "log": True}}, "log"),
        ({"threshold": {"low": 1, "high": 2, "log": "yes"}}, "true or false"),
        ({"hidden": 1}, "true or false"),
        ({"depression_use": 1.5, "depression_tau": 1}, "depression_use"),
        ({"depression_use": 0.2}, "depression_tau"),
    ],
)
def test_a_wrong_log_range_or_depression_is_named(keys, words):
    cell = {"size": 10, "tau_mem": 0.01, "resting_potential": 5, "threshold": 4}
    with pytest.raises(InputError, match=words):
        Network({"E": cell | keys})
