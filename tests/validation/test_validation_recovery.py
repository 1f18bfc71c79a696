"""`validate`. One grid is fitted for real; the bookkeeping is tested on made-up scores."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import latentpop as lp
from latentpop import families
from latentpop.cli import main
from latentpop.report import check_plots
from latentpop.validation import cases, truths

DATA = Path(__file__).resolve().parents[2] / "data"
CELL = {"size": 200, "tau_mem": 0.01, "resting_potential": 5, "refractory": 0.002}
MODEL = lp.Network(
    {"E": {**CELL, "threshold": {"low": 0, "high": 6}}},
    shared_inputs={"drive": {"tau": 0.1, "gain": {"E": 2.0}}},
)
TRUTH = {"E.threshold": 2.0}


@pytest.fixture
def ran(monkeypatch):
    """The cases that ran, with scores that grow with the units and intervals with the time."""
    ran = []

    def run_case(_, case):
        if len(ran) == run_case.interrupt_at:
            raise KeyboardInterrupt
        ran.append(case)
        units, seconds = case.size["units"], case.size["seconds"]
        scores = {"r": units / (units + 2), "smoothing": 0.5, "band_coverage": run_case.coverage}
        interval = {"estimate": 2.1, "lower": 2.1 - 4 / seconds, "upper": 2.1 + 4 / seconds}
        interval["rank"] = run_case.rank(case.repeat)
        return {
            "run": {"converged": True, "swapped": False, "cautions": "", "misfits": ""},
            "populations": [{"population": "E", "observed": units, **scores}],
            "parameters": [{"name": "E.threshold", "true": 2.0, **interval, "range": 6.0}],
        }

    run_case.interrupt_at, run_case.coverage, run_case.rank = None, 0.9, lambda repeat: 0.4
    monkeypatch.setattr(cases, "run_case", run_case)
    return ran


def validate(**options):
    return lp.validate(MODEL, **{"truth": TRUTH, "repeats": 2, "jobs": 1, **options})


def test_the_command_recovers_a_known_circuit(tmp_path, capsys, quick_particles):
    MODEL.to_toml(tmp_path / "model.toml")
    command = ["validate", str(tmp_path / "model.toml"), "--truth", "E.threshold=2", "--jobs", "1"]
    command += ["--observe", "12", "--duration", "2", "--repeats", "1", "--out", str(tmp_path)]
    with quick_particles(), pytest.raises(SystemExit) as end:
        main(command)
    said = capsys.readouterr()
    assert end.value.code == 0, said.err
    assert "12 units and 2 s are enough" in said.out
    (row,) = pd.read_csv(tmp_path / "validation.csv").itertuples()
    assert row.r > row.smoothing - 0.02 > 0.7
    assert 0.75 < row.band_coverage < 0.99
    (value,) = pd.read_csv(tmp_path / "validation-parameters.csv").itertuples()
    assert value.true == 2
    assert (0.05 <= value.rank <= 0.95) == (value.lower <= 2 <= value.upper)
    assert abs(value.estimate - 2) < value.upper - value.lower < 3


def test_the_advice_names_the_least_that_is_enough(ran):
    found = validate(observe=[2, 10, 30], duration=[2, 8])
    assert len(ran) == 12
    assert found.grid["interval_coverage"].tolist() == [1] * 6
    assert found.recovery["rms_error"].tolist() == pytest.approx([0.1] * 6)
    assert "For r of 0.8, 10 units and 2 s are enough: r = 0.83" in found.advice
    assert "from 2 to 30 units takes r from 0.50 to 0.94" in found.advice
    assert "2 units and 8 s pin E.threshold" in found.advice
    assert len(found.plot().axes) == 4
    advice = validate(observe=2, duration=2).advice
    assert "No size that was tried follows" in advice
    assert "No size that was tried pins E.threshold" in advice


def test_a_fit_that_misleads_is_called_out(ran):
    cases.run_case.coverage = 0.4
    with pytest.warns(lp.FitWarning, match="2 of 2 fits mislead.* 2 of those gave no warning"):
        validate()


def test_an_interrupted_run_resumes_and_a_damaged_case_is_redone(ran, tmp_path, monkeypatch):
    monkeypatch.setattr(lp.Validation, "save", lambda *_: None)
    whole = validate(observe=[2, 10])
    cases.run_case.interrupt_at = 4 + 3
    with pytest.raises(KeyboardInterrupt):
        validate(observe=[2, 10], out=tmp_path)
    cases.run_case.interrupt_at = None
    kept = sorted((tmp_path / cases.FOLDER).iterdir())
    assert [len(json.loads(path.read_text())) for path in kept] == [3] * 3
    kept[0].write_text("{")
    ran.clear()
    pd.testing.assert_frame_equal(validate(observe=[2, 10], out=tmp_path).runs, whole.runs)
    assert len(ran) == 2
    validate(observe=[2, 10, 30], repeats=3, target=0.5, out=tmp_path)
    assert len(ran) == 2 + 5


def test_every_setting_is_in_a_cases_key(ran):
    changes = [{}, {"seed": 1}, {"bin": 0.02}, {"duration": 5}, {"trials": 2}, {"observe": 3}]
    for change in [*changes, {"truth": {"E.threshold": 2.5}}, {"truth": None}]:
        validate(**change)
    wider = MODEL.to_dict()
    wider["populations"]["E"]["threshold"]["high"] = 7
    lp.validate(lp.Network.from_dict(wider), truth=TRUTH, repeats=2, jobs=1)
    assert len({case.key for case in ran}) == len(ran) == 18


def test_true_values_are_read_from_a_circuit_with_other_names():
    model = lp.Network.from_toml(DATA / "winner-take-all-unknown.toml")
    source = truths.from_model(model, lp.Network.from_toml(DATA / "winner-take-all.toml"))
    assert source.draw(None).values == pytest.approx(
        {"J_E": 9.984, "J_I": 19.968, "threshold_E": 3.7, "I.threshold": 3.7}
    )


def test_the_ranges_given_to_a_known_model_do_not_point_to_the_truth():
    source = truths.from_model(lp.Network.from_toml(DATA / "heterogeneous.toml"), None)
    random, places = np.random.default_rng(0), []
    for truth in (source.draw(random) for _ in range(40)):
        assert truth.model.fix(truth.values) == truth.network
        ranges = truth.model.unknowns
        places += [
            (truth.values[name] - low) / (high - low) for name, (low, high) in ranges.items()
        ]
    assert len(places) == 40 * 6
    assert np.quantile(places, [0, 0.25, 0.5, 0.75, 1]) == pytest.approx(
        [0, 0.25, 0.5, 0.75, 1], abs=0.1
    )


def test_a_fit_gives_its_own_recordings_size_and_posterior():
    fit = lp.load(Path(__file__).parents[1] / "inference" / "saved" / "version-1")
    sizes = dict.fromkeys(["observe", "duration", "trials"])
    laid = cases.lay_out(
        truths.from_fit(fit), fit, **sizes, repeats=2, bin=fit.bin, seed=0, level="micro"
    )
    for case in laid:
        assert case.observe == {"E": fit.recording.num_units}
        assert case.durations == pytest.approx(fit.recording.durations)
        assert (fit.draws == pd.Series(case.truth.values)).all(axis=1).any()
    assert laid[0].truth.values != laid[1].truth.values


@pytest.mark.parametrize("durations", [(0.3, 0.2), (1.0, 0.02, 0.02, 0.04, 0.02, 0.02)])
def test_a_truths_activity_is_that_of_its_spikes_in_unequal_trials(durations):
    from latentpop.validation.baseline import smooth

    truth = truths.from_model(MODEL, TRUTH).draw(None)
    recording, activity = truth.record({"E": 200}, durations, 0.02, 0)
    assert recording.durations == pytest.approx(durations)
    pd.testing.assert_frame_equal(activity, smooth(recording, 0.02, 0), check_dtype=False)


def test_a_family_is_a_truth_for_the_default_model():
    truth = truths.from_family(families.get("leaky-memory", size=50)).draw(None)
    recording, activity = truth.record(dict.fromkeys(truth.sizes, 3), (0.1,), 0.02, 0)
    assert (truth.model, recording.num_units, len(activity)) == (None, 3, 5)


def test_swapped_populations_are_matched_by_their_units():
    model = type("Model", (), {"populations": ("A", "B")})
    fit = type("Fit", (), {"model": model, "units": {"population": ["B", "B", "A", "B"]}})
    assert cases._match(fit, ["A", "A", "B", "B"]) == {"A": "B", "B": "A"}
    assert cases._match(fit, ["B", "B", "A", "A"]) == {"A": "A", "B": "B"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"E.treshold": 2}}, "Did you mean 'E.threshold'"),
        ({"truth": {}}, "lacks a value for E.threshold"),
        ({"truth": MODEL}, "every value known"),
        ({"observe": [3, 500]}, "Observe at most 200"),
        ({"observe": 0}, "no unit"),
        ({"duration": []}, "duration is empty"),
        ({"duration": 0.01}, "too short"),
        ({"repeats": 0}, "repeats must be"),
        ({"target": 80}, "below 1"),
        ({"truth": {"E.threshold": 50}, "duration": 0.2}, "None of the simulated .* no spikes"),
    ],
)
def test_what_cannot_be_validated_is_refused(options, message):
    with pytest.raises(lp.InputError, match=message):
        validate(**options)


@pytest.mark.slow
def test_a_cluster_and_local_processes_give_the_same_validation():
    distributed = pytest.importorskip("distributed")
    options = {"observe": 4, "duration": 1}
    with (
        warnings.catch_warnings(action="ignore", category=lp.FitWarning),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
    ):
        here = validate(**options)
        for place in ({"jobs": 2}, {"jobs": None, "scheduler": cluster.scheduler_address}):
            there = validate(**options, **place)
            pd.testing.assert_frame_equal(there.runs, here.runs, check_exact=True)
            pd.testing.assert_frame_equal(there.parameters, here.parameters, check_exact=True)


@pytest.mark.parametrize(("narrowing", "is_uniform"), [(1, True), (3, False)])
def test_ranks_tell_a_right_posterior_from_one_that_is_too_narrow(ran, narrowing, is_uniform):
    errors = np.random.default_rng(0).standard_normal(60)
    cases.run_case.rank = lambda repeat: float(norm.cdf(narrowing * errors[repeat]))
    found = validate(repeats=60, level="meso")
    assert {case.level for case in ran} == {"meso"}
    assert (found.recovery["ranks_p_value"].item() > 0.05) == is_uniform
    (line,) = found.plot().axes[2].lines
    assert (line.get_color() == check_plots.MODEL) == is_uniform


def test_at_the_level_meso_the_truth_is_the_equation_that_is_fitted():
    network = MODEL.fix(TRUTH)
    _, activity = truths.Truth(network, TRUTH, MODEL).record({"E": 2}, [1.0], 0.01, 3, "meso")
    published = lp.simulate(network, 1, level="meso", conserve=False, observe=2, seed=3, step=0.001)
    assert activity["rate"].tolist() == published.activity["rate"].tolist()
    with pytest.raises(lp.InputError, match="level must be"):
        validate(level="macro")


def test_at_the_level_meso_a_population_is_off_by_its_sample_mean():
    cell = {"size": 25, "tau_mem": 0.005, "resting_potential": 0, "threshold": -3}
    network = lp.Network({"E": cell | {"threshold_spread": 0.5}})
    truth = truths.Truth(network, {}, network)
    rates = [truth.record({"E": 1}, [4.0], 4.0, seed, "meso")[1]["rate"] for seed in range(40)]
    # Counting alone would give an sd of 0.02.
    assert np.log(rates).std() == pytest.approx(0.5 / 25**0.5, rel=0.35)


def test_a_band_is_scored_at_the_nearest_level_that_its_interval_allows():
    names = ["held", "missed"]
    band = pd.DataFrame({"population": names, "rate": 10.0, "lower": 9.0, "upper": 11.0})
    means = pd.DataFrame({"population": names, "estimate": 10.0, "lower": 5.0, "upper": 20.0})
    scaled = cases._at_level(band, means, pd.DataFrame({"population": names, "rate": [15, 40]}))
    assert scaled[["lower", "upper"]].to_numpy().tolist() == [[13.5, 16.5], [18, 22]]
