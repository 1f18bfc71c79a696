"""`latentpop compare`."""

import shutil
from pathlib import Path

import latentpop as lp

SAVED = Path(__file__).parents[1] / "inference" / "saved" / "version-3"


def test_compare_prints_the_ranking_and_what_it_cannot_tell(run, tmp_path):
    copy, new = shutil.copytree(SAVED, tmp_path / "copy"), tmp_path / "new.csv"
    lp.load(SAVED).recording.to_dataframe()[::2].to_csv(new, index=False)
    for options, scored in (((), "fitted spikes"), (("--spikes", new), "new spikes")):
        outcome = run("compare", SAVED, copy, *options)
        assert outcome.code == 0, outcome.error
        assert scored in outcome.out
        assert f"cannot tell {SAVED} from {copy}" in outcome.out


def test_compare_refuses_one_fit_and_options_without_spikes(run):
    for arguments, cause in (((), "two or more fits"), ((SAVED, "--duration", 3), "--spikes")):
        outcome = run("compare", SAVED, *arguments)
        assert outcome.code == 1
        assert cause in outcome.error
