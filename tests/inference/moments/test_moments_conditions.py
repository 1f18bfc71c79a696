"""One circuit across conditions: its prior, its posterior on a linear model, and a whole fit."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import latentpop as lp
from latentpop.cli import main
from latentpop.inference.moments import fit as module
from latentpop.inference.moments.conditions import Conditions


def test_each_condition_has_the_models_prior_and_their_order_does_not_matter():
    target = SimpleNamespace(tolerances=[], tails=[], of_units=[])
    simulator = SimpleNamespace(prior=SimpleNamespace(dimension=5), settings=None, target=target)
    conditions = Conditions([simulator] * 3, [0, 2])
    joint = np.random.default_rng(0).random((20_000, conditions.dimension))
    places = conditions.split(joint)
    assert (places[..., [1, 3, 4]] == joint[:, [1, -2, -1]]).all()
    assert stats.kstest(places[2, :, 2], "uniform").statistic < 0.015
    scores = np.corrcoef(stats.norm.ppf(np.hstack([*places[..., [0, 2]]]).T))
    assert scores == pytest.approx(np.kron(0.9 + 0.1 * np.eye(3), np.eye(2)), abs=0.02)
    assert np.cov(conditions.changes(joint)[1].T) == pytest.approx(np.eye(2), abs=0.04)


@pytest.fixture(scope="module")
def folder(true_values, careful_settings, tmp_path_factory):
    """A fit of 20 neurons before and after their coupling rose by half, of which one is lost."""
    root, culture = tmp_path_factory.mktemp("conditions"), lp.Network.from_toml("culture")
    for name, factor in (("baseline", 1), ("drug", 1.5)):
        truth = culture.fix(true_values | {"E.coupling.E": factor * true_values["E.coupling.E"]})
        table = lp.simulate(truth, 30, observe=20, bin=1.0).recording.to_dataframe()
        table = table[(table["unit"] != table["unit"].min()) | (name == "baseline")]
        table.to_csv(root / f"{name}.csv", index=False)
    known = {
        n: v
        for n, v in true_values.items()
        if n not in ("E.coupling.E", "E.threshold", "E.depression_tau")
    }
    culture.fix(known).to_toml(root / "model.toml")
    words = "fit baseline.csv drug.csv --model model.toml --duration 30 --bin 0.1 --out fit"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        patch.setattr(module, "fit_jointly", partial(module.fit_jointly, settings=careful_settings))
        with pytest.raises(SystemExit, match=r"^0$"):
            main(words.split())
    return root / "fit"


def test_a_stronger_coupling_is_told_from_a_stronger_drive(folder):
    contrasts = pd.read_csv(folder / "contrasts.csv").set_index("name")
    coupling, threshold = contrasts.loc["E.coupling.E"], contrasts.loc["E.threshold"]
    assert 1 < coupling["ratio_lower"] < 1.5 < 1.15 * coupling["ratio_upper"] < 2.5
    assert threshold["probability"] < 0.75 < coupling["probability"]
    assert pd.read_csv(folder / "changes.csv")["verdict"].tolist() == ["E.coupling.E"]
    assert "a stronger E.coupling.E explains" in (folder / "report-2.html").read_text("utf-8")


def test_each_condition_is_a_fit_of_its_own_that_shares_the_other_unknowns(folder):
    fit = lp.load(folder)
    before, after = map(fit.condition, fit.conditions)
    assert (before.recording.num_units, after.recording.num_units) == (20, 19)
    assert before.draws["E.depression_tau"].equals(after.draws["E.depression_tau"])
    assert fit.parameters["condition"].value_counts().to_dict() == {"baseline": 2, "drug": 2, "": 1}
    assert fit.parameters.eval("lower < estimate < upper").all()
    assert list(fit.hidden["trial"].unique()) == ["baseline", "drug"]
    pd.testing.assert_frame_equal(fit.infer(after.recording, condition="drug"), after.activity)
    for own in (before, after):
        rate = own.replicate(60).recording.rates.mean()
        assert rate == pytest.approx(own.recording.rates.mean(), rel=0.15)


def test_a_command_names_the_condition_that_it_uses(folder, tmp_path, capsys):
    for words, code, said in [
        ([], 0, "the first is used"),
        (["--condition", "drugs"], 1, "'drug'"),
    ]:
        with pytest.raises(SystemExit, match=f"^{code}$"):
            main(["simulate", str(folder), "--duration", "1", "--out", str(tmp_path), *words])
        assert said in capsys.readouterr().err
