"""A study of a plate and two dishes, in which a drug raises the rate by a known factor."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop import plots
from latentpop.api import study as module

FACTORS = {"baseline": 1, "1uM": 1.5, "10uM": 3}


def run(folder, out="out", table="study.csv", **options):
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        return lp.study(folder / table, folder / out, jobs=1, max_iterations=3, bin=0.5, **options)


def files(folder):
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("[!.]*") if p.is_file()
    }


@pytest.fixture(scope="module", autouse=True)
def without_pages():
    """Each preparation's page is that of any fit, and would take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lp.JointFit, "_page", lambda *_: "")
        yield


@pytest.fixture(scope="module")
def folder(spikes_of, tmp_path_factory):
    root, random, rows = tmp_path_factory.mktemp("study"), np.random.default_rng(0), []
    for condition, factor in FACTORS.items():
        for name, units in (("plate", 6), ("dish", 3), ("odd", 3)):
            table = spikes_of(np.full((1, 1200, units), 8.0 * factor), random).to_dataframe()
            if name == "plate":
                table["well"] = np.where(table["unit"] < 3, "A1", "B2")
            table["unit"] += 10 * (name == "odd" and factor > 1)
            table.to_csv(root / f"{name}-{condition}.csv", index=False)
            rows.append((name, condition, f"{name}-{condition}.csv", 12))
    table = pd.DataFrame(rows, columns=["Preparation", "condition", "path", "duration (s)"])
    table.to_csv(root / "study.csv", index=False, sep=";", encoding="utf-8-sig")
    return root


@pytest.fixture(scope="module")
def study(folder):
    return run(folder)


def test_wells_are_preparations_and_one_that_fails_is_reported(folder, study):
    table = pd.read_csv(folder / "out/preparations.csv", index_col="preparation")
    assert list(table.index) == ["plate_A1", "plate_B2", "dish", "odd"]
    assert list(table["state"] == "failed") == [False, False, False, True]
    assert "no unit in common" in table["message"]["odd"]
    assert lp.load(folder / "out/plate_B2").recording.unit_ids == (3, 4, 5)
    assert (study.notes[0].code, study.notes[0].severity) == ("failed", "warning")


def test_the_pooled_ratios_are_the_true_ones(folder, study):
    rate = pd.read_csv(folder / "out/contrasts.csv").query("name == 'rate'")
    assert rate["condition"].tolist() == ["1uM", "10uM"]
    assert rate["ratio"].tolist() == pytest.approx([1.5, 3], rel=0.12)
    assert (rate["lower"] > 0).all()
    assert rate[["preparations", "rose"]].to_numpy().tolist() == [[3, 3]] * 2


def test_the_report_has_the_forest_the_doses_and_the_caution(folder, study):
    page = (folder / "out/report.html").read_text("utf-8")
    assert "Plot: Rate of a unit (Hz), by dose" in page
    assert "cannot tell a drug from the passing of time" in page
    assert 'href="./dish/report.html"' in page
    pooled = study.contrasts.query("name == 'rate'")["ratio"].tolist()
    diamonds = [line for line in plots.plot_forest(study).lines if line.get_marker() == "D"]
    assert [line.get_xdata()[0] for line in diamonds] == pooled
    assert list(plots.plot_doses(study).lines[-1].get_ydata()) == pooled


def test_a_study_resumes_to_the_same_files_and_refits_only_what_it_must(folder, study, monkeypatch):
    shutil.copytree(folder / "out", folder / "again")
    (folder / "again/dish/activity.csv").unlink()
    fitted, fit = [], module.run_fit

    def counting(plan, *rest):
        fitted.append(plan.options.recording.unit_ids)
        return fit(plan, *rest)

    monkeypatch.setattr(module, "run_fit", counting)
    run(folder, "again")
    assert len(fitted) == 1
    assert files(folder / "again") == files(folder / "out")
    monkeypatch.setattr(module, "run_fit", lambda *_: 1 / 0)
    with pytest.raises(lp.InputError, match=r"No preparation could be fitted.*ZeroDivisionError"):
        run(folder, "again", seed=1)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("a,x,dish-1uM.csv\na,y,gone.csv", {}, r"no file .*gone.csv \(line 3\)"),
        ("a,x,dish-1uM.csv\na,y,dish-1uM.csv", {}, "line 3 lists .* again"),
        ("a,,dish-1uM.csv", {}, "condition is blank at line 2"),
        ("", {}, "lists no recording"),
        ("../a,x,dish-1uM.csv", {}, "cannot have a folder"),
        ("a,x,dish-1uM.csv\nA,y,dish-10uM.csv", {}, "by more than case"),
        ("a,1uM,dish-1uM.csv\nb,1 µM,odd-1uM.csv", {}, "condition is both '1uM' and '1 µM'"),
        ("a,x,dish-1uM.csv", {}, "No preparation could be fitted. a: .* only one value"),
        ("a,x,dish-1uM.csv", {"reference": "y"}, "no condition 'y'"),
        ("a,x,dish-1uM.csv", {"network": "culture", "vary": "J"}, "'J', which is not an unknown"),
    ],
)
def test_a_faulty_study_is_refused_before_any_fit(folder, monkeypatch, rows, options, message):
    (folder / "bad.csv").write_text(f"preparation,condition,path\n{rows}\n", "utf-8")
    monkeypatch.setattr(module, "_fit", lambda *_: pytest.fail("A fit began."))
    with pytest.raises(lp.InputError, match=message):
        run(folder, "none", "bad.csv", **options)
    assert not (folder / "none").exists()
