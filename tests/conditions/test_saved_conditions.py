"""A fit across conditions in format version 6, whose file is never to be edited."""

from pathlib import Path

import pandas as pd

import latentpop as lp


def test_it_opens_whole_and_still_infers_and_simulates():
    folder = Path(__file__).parent / "saved" / "version-6"
    fit = lp.load(folder)
    stored = pd.read_csv(folder / "contrasts.csv").fillna({"flag": ""})
    pd.testing.assert_frame_equal(fit.contrasts, stored)
    assert fit.recording.trial_labels == {"condition": ("before", "after")}
    assert fit.changes["verdict"].tolist() == ["cannot tell"]  # its 12 s are too short
    after = fit.condition("after")
    pd.testing.assert_frame_equal(after.infer(after.recording), after.activity, rtol=1e-3)
    assert fit.simulate(2, condition="after").recording.num_spikes > 0
