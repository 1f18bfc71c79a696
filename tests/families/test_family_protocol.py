"""What every family gets from the protocol, shown on a family that is not one of ours."""

import inspect
import os
import pickle
import textwrap
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import latentpop as lp
from latentpop import families
from latentpop.api.simulate import read_model
from latentpop.cli import main
from latentpop.families import Count, Family, Outcome, Positive, Recorder, Run
from latentpop.families.fields import Limit
from latentpop.families.registry import BUILT_IN
from latentpop.simulation import run as main_model


@dataclass(frozen=True, kw_only=True)
class Coins(Family):
    """Two populations of independent Poisson neurons."""

    presets: ClassVar = {"fast": {"rates": (8, 16)}}

    size: Annotated[int, Limit("even", lambda size: size % 2 == 0)] = 200
    time_unit: Positive = 0.1
    rates: tuple[Positive, ...] = (1.0, 3.0)
    fault: Literal["none", "overflow", "shape", "state", "mass"] = "none"
    flag: bool = False
    limit: Count | None = None

    @property
    def populations(self):
        return {"slow": self.size // 2, "quick": self.size // 2}

    def default_step(self, level):
        return 0.02

    def simulate_neurons(self, run):
        rates = torch.tensor(self.rates).repeat_interleave(self.size // 2)
        recorder, draws = Recorder(run), run.noise("coins", self.size, "uniform")
        for index in range(run.steps):
            recorder.add(index, (next(draws) < rates * run.step).nonzero())
        marks = torch.rand(self.size, generator=run.generator("marks", fixed=True))
        own = {"own_rate": rates, "mark": marks}
        return Outcome(recorder.rates(), recorder.spikes(), own, final={"marks": marks})

    def solve_population(self, run):
        rates, clock = np.tile(self.rates, (run.steps, 1)), np.arange(run.steps) * run.step
        if self.fault == "overflow":
            rates[clock > 4.99] = np.inf
        run.check_mass(2, 0.9 if self.fault == "mass" else 1, "Widen the grid.")
        states = {"clock": clock[1:] if self.fault == "state" else clock}
        return Outcome(rates[:, 0] if self.fault == "shape" else rates, states=states)


@pytest.fixture
def command(capsys):
    def command(*arguments):
        with pytest.raises(SystemExit) as end:
            main([str(argument) for argument in arguments])
        return end.value.code, capsys.readouterr().err

    return command


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_rates_and_times_come_back_in_seconds(level):
    result = lp.simulate(Coins(), 2, level=level, observe={"slow": 40, "quick": 60}, trials=2)
    assert isinstance(result, lp.Simulation)
    means = result.activity.groupby("population", sort=False)["rate"].mean()
    assert means.to_dict() == pytest.approx({"slow": 10, "quick": 30}, rel=0.06)
    assert result.recording.populations == ("slow",) * 40 + ("quick",) * 60
    assert result.recording.rates[:40].mean() == pytest.approx(10, rel=0.1)
    assert result.recording.rates[40:].mean() == pytest.approx(30, rel=0.1)
    assert result.recording.times.mean() == pytest.approx(1, abs=0.03)
    if level == "micro":
        assert list(result.units["own_rate"]) == [1] * 40 + [3] * 60
    else:
        assert result.states["clock"].to_numpy() == pytest.approx(10 * result.states["time"])


@settings(max_examples=15)
@given(steps_per_bin=st.integers(1, 7), steps=st.integers(7, 60), seed=st.integers(0, 2**70))
def test_the_activity_is_the_count_of_all_spikes(steps_per_bin, steps, seed):
    bin, duration = 0.002 * steps_per_bin, 0.002 * steps
    result = lp.simulate(Coins(size=20, rates=(9, 20)), duration, bin=bin, seed=seed)
    spikes = result.recording.to_dataframe()
    for name, rows in result.activity.groupby("population"):
        edges = np.append(rows["time"], duration)
        counts = np.histogram(spikes["time"][spikes["population"] == name], edges)[0]
        assert rows["rate"].to_numpy() == pytest.approx(counts / (10 * np.diff(edges)))


def test_a_seed_fixes_the_neurons_and_each_trial_has_its_own_noise():
    before = torch.get_rng_state()
    result = lp.simulate(Coins(), 0.3, trials=2, seed=4)
    assert torch.equal(before, torch.get_rng_state())
    assert result.recording == lp.simulate(Coins(), 0.3, trials=2, seed=4).recording
    assert result.recording != lp.simulate(Coins(), 0.3, trials=2, seed=5).recording
    first, second = (result.recording.select(trials=trial).times for trial in (0, 1))
    assert not np.array_equal(first, second)
    assert np.array_equal(result.final[0]["marks"], result.final[1]["marks"])
    pd.testing.assert_frame_equal(
        result.activity, lp.simulate(Coins(), 0.3, trials=2, seed=4, observe=0).activity
    )


def test_events_land_on_the_grid_of_steps():
    run = Run(Coins(size=4), "micro", 0.5, 3, 1, np.array([1, 3]))
    recorder = Recorder(run)
    recorder.add_events([0.1, 0.2, 1.4, 1.6], [0, 1, 3, 3])
    assert recorder.rates().tolist() == [[2, 0], [0, 0], [0, 1]]
    assert [list(part) for part in recorder.spikes()] == [[0.2, 1.4], [1, 3]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": 1}, "unknown key 'rate'. Did you mean 'rates'"),
        ({"size": 7}, "size must be even"),
        ({"size": 0}, "size must be 1 or more"),
        ({"size": 2.5}, "whole number"),
        ({"size": True}, "whole number"),
        ({"time_unit": float("nan")}, "finite number"),
        ({"time_unit": "1"}, "finite number"),
        ({"rates": 3}, "must be a list"),
        ({"rates": [1, -1]}, "Each entry of rates must be positive"),
        ({"fault": "mas"}, "Did you mean 'mass'"),
        ({"flag": 1}, "true or false"),
        ({"limit": 0}, "1 or more"),
    ],
)
def test_parameters_are_checked_however_they_arrive(changes, message):
    for make in (Coins, Coins().replace, lambda **given: Coins.preset("fast", **given)):
        with pytest.raises(lp.InputError, match=message):
            make(**changes)


def test_a_family_is_a_plain_value():
    family = Coins.preset("fast", size=np.int64(10))
    assert {family} == {Coins(size=10, rates=np.array([8, 16]))}
    assert family.describe() == "Coins (size = 10, rates = (8.0, 16.0))"


def test_a_subclass_has_its_own_name_and_needs_the_decorator():
    class Forgotten(Coins):
        extra: float = 1.0

    assert Forgotten.name == "Forgotten"
    with pytest.raises(TypeError, match="Put @dataclass"):
        Forgotten()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("overflow", r"At 0.5 s \(5 in the family's time\), the activity blew up.*'overflow'"),
        ("mass", "At 0.2 s.*mass is 0.9 instead of 1.*step of 0.002 s. Widen the grid."),
        ("shape", r"rates of shape \(500, 1\)"),
        ("state", "the state 'clock' with shape"),
    ],
)
def test_a_failed_run_is_an_error_and_never_nan(fault, message):
    with pytest.raises(lp.InputError, match=message):
        lp.simulate(Coins(fault=fault), 1, level="meso")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("izikevich", {}, "Did you mean 'izhikevich'"),
        ("model.toml", {}, "from_toml"),
        (Coins, {}, "an instance"),
        (Coins(), {"level": "macro"}, "level must be"),
        (Coins(), {"observe": 101}, "Observe at most 100"),
        (Coins(), {"seed": -1}, "seed must be"),
        (Coins(), {"step": 1e-15}, "GB of memory"),
        (Coins(size=10**13), {}, "GB of memory"),
        (Coins(), {"device": "cuda"}, "main model"),
        (Coins(), {"conserve": False}, "main model"),
    ],
)
def test_unusable_calls_are_refused(model, options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.simulate(model, 1, **options)


def test_simulate_offers_every_argument_of_the_main_model():
    def defaults(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    assert defaults(lp.simulate) == defaults(main_model.simulate)


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_preset_survives_its_file(name, tmp_path):
    default = families.get(name)
    assert default.name == name
    for family in (default, *(families.get(name, preset) for preset in default.presets)):
        (tmp_path / "model.toml").write_text(family.to_text())
        assert (
            families.read(tmp_path / "model.toml") == family == pickle.loads(pickle.dumps(family))
        )


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_command_runs_a_family_and_then_its_saved_model(name, command, tmp_path):
    first, again = tmp_path / "first", tmp_path / "again"
    assert command("simulate", name, "--duration", 0.2, "--out", first) == (0, "")
    assert command("simulate", first / "model.toml", "--duration", 0.2, "--out", again) == (0, "")
    assert contents(first) == contents(again)
    assert lp.read(first / "spikes.csv", duration=0.2).num_spikes > 0


def test_a_file_changes_a_preset(command, tmp_path):
    file, out = tmp_path / "mine.toml", tmp_path / "out"
    file.write_text('family = "prescribed"\npreset = "van-der-pol"\nsize = 20\n')
    options = ("--duration", 0.1, "--level", "meso", "--step", 0.002, "--out", out)
    for flags, preset in (((), "van-der-pol"), (("--preset", "integrator"), "integrator")):
        assert command("simulate", file, *flags, *options) == (0, "")
        family = families.get("prescribed", preset, size=20)
        lp.simulate(family, 0.1, level="meso", step=0.002).save(tmp_path / "python")
        assert contents(out) == contents(tmp_path / "python")


NETWORK = "[populations.E]\nsize = 5\ntau_mem = 0.02\nresting_potential = 1\nthreshold = 1"


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no paths on this system")
@pytest.mark.parametrize("text", [NETWORK, 'family = "prescribed"\nsize = 20'])
def test_a_model_of_either_kind_can_come_through_a_pipe(tmp_path, text):
    (file := tmp_path / "m.toml").write_text(text)
    source, sink = os.pipe()
    with open(source, "rb"):
        with open(sink, "w") as stream:
            stream.write(text)
        assert read_model(f"/dev/fd/{source}") == read_model(file)


@pytest.mark.parametrize(
    ("arguments", "text", "message"),
    [
        ("izikevich", "", "neither a model file nor a family. Did you mean 'izhikevich'"),
        ("izhikevich --preset tonik", "", "Did you mean 'tonic'"),
        ("missing.toml", "", "Cannot read the model file missing.toml"),
        ("m.toml", 'family = "izhikevich"\ncurent = 1', "m.toml: The family izhikevich has an"),
        ("m.toml", 'family = "izhikevich"\nname = "x"', "unknown key 'name'"),
        ("m.toml", 'family = "izhikevich"\ncls = 1', "unknown key 'cls'"),
        ("m.toml", 'family = "izhikevich"\npreset = [1]', "no preset [1]"),
        ("m.toml", 'family = "os.path"', "There is no family 'os.path'"),
        ("m.toml", "family = [3]", "There is no family [3]"),
        ("m.toml", "family = izhikevich", "not valid TOML"),
        ("m.toml --preset tonic", NETWORK, "Only families have presets"),
    ],
)
def test_the_command_refuses_with_the_cause(
    command, tmp_path, monkeypatch, arguments, text, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(text)
    code, error = command("simulate", *arguments.split(), "--duration", 1, "--out", "out")
    assert code == 1
    assert message in error
    assert not (tmp_path / "out").exists()


def test_another_package_adds_a_family_by_an_entry_point(command, tmp_path, monkeypatch):
    source = """
        from latentpop.families.prescribed import Prescribed

        class Still(Prescribed):
            name = "still"

            def flow(self, points):
                return 0 * points
    """
    (tmp_path / "lab_families.py").write_text(textwrap.dedent(source))
    record = tmp_path / "lab_families-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: lab-families\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(
        "[latentpop.families]\nstill = lab_families:Still\n"
        "gone = lab_families:Gone\nmisnamed = lab_families:Still\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert families.names() == (*BUILT_IN, "gone", "misnamed", "still")
    options = ("--duration", 0.05, "--out", tmp_path / "out")
    assert command("simulate", "still", *options) == (0, "")
    assert type(families.read(tmp_path / "out" / "model.toml")).__name__ == "Still"
    assert "does not load" in command("simulate", "gone", *options)[1]
    assert "with that name" in command("simulate", "misnamed", *options)[1]
