import base64
import copy
import dataclasses
import gc
import json
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import latentpop as lp
from latentpop.report import verdict, viewer
from latentpop.report.page import render_report, summary_html
from latentpop.report.tables import table_of
from latentpop.report.wording import with_interval
from latentpop.support.notes import Note
from latentpop.validation.review import Prediction, review


class Page(HTMLParser):
    """The tags, the visible texts and the images' texts of a page."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.images = [], [], []
        self.feed(html)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        if tag == "img":
            image = base64.b64decode(dict(attributes)["src"].split(",")[1])
            self.images.append(
                [t.text for t in ElementTree.fromstring(image).iterfind(".//{*}text")]
            )

    def handle_data(self, text):
        if text.strip() and self.tags[-1] not in ("script", "style"):
            self.texts.append(text.strip())


@pytest.fixture(scope="module")
def saved():
    return lp.load(Path(__file__).parents[1] / "inference" / "saved" / "version-1")


@pytest.fixture(scope="module")
def reviewed(saved):
    return review(saved, 0)


@pytest.fixture(scope="module")
def fit(fake_fit):
    return fake_fit(durations=(1.0,), spikes=20)


def test_a_real_fit_has_its_verdict_first_and_every_check(saved, reviewed):
    page = Page(render_report(saved, dataclasses.replace(reviewed, warnings=("It misses <b>.",))))
    order = [
        "Did the fit converge?",
        "Does it beat smoothing on left-out units?",
        "Pressed against an end of the range: E.threshold_spread.",
        "It misses <b>.",
        "Hidden activity and recorded spikes",
        "The fitted circuit",
        "2.08 mV",
        "(1.33 to 2.83)",
        "How the units differ",
        "Predictive checks",
    ]
    assert sorted(order, key=page.texts.index) == order
    assert reviewed.scope in page.text
    assert "quick inference" in reviewed.scope
    assert len(page.images) == 8
    assert "Bits per spike (± 1 s.e.)" in page.images[1]


@pytest.mark.parametrize(
    ("converged", "scores", "warnings", "headline"),
    [
        (True, (0.30, 0.20), (), "converged and beats smoothing."),
        (True, (0.21, 0.20), (), "converged, but is not clearly better than smoothing."),
        (True, (0.19, 0.20), (), "converged, but is not clearly better than smoothing."),
        (True, (0.10, 0.20), (), "converged, but predicts left-out units worse than smoothing."),
        (True, (0.0, -0.10), (), "converged, but does not clearly predict left-out units."),
        (True, None, ("a", "b"), "converged, but has 2 clear misfits."),
        (False, (0.30, 0.20), (), "beats smoothing, but did not converge."),
        (False, None, (), "did not converge."),
    ],
)
def test_the_headline_claims_only_what_is_clear(
    fit, changed, reviewed, converged, scores, warnings, headline
):
    prediction = scores and Prediction(*scores, 0.02, 0.02, 0.01)
    checked = dataclasses.replace(reviewed, prediction=prediction, warnings=warnings)
    fit, unseen = changed(fit, converged=converged), dataclasses.replace(checked, is_held_out=True)
    assert verdict.headline_of(verdict.findings_of(fit, unseen)) == f"The fit {headline}"
    # Spikes that the fit has seen can only count against it.
    modest = headline.replace(" and beats smoothing", "").replace("beats smoothing, but ", "")
    assert verdict.headline_of(verdict.findings_of(fit, checked)) == f"The fit {modest}"


def test_an_alarm_reaches_the_headline_whatever_its_words(fit, changed):
    note, remark = Note("All is well.", "any", "alarm"), Note("Do not rely on this.", "any")
    findings = verdict.findings_of(changed(fit, notes=(note, remark)), None)
    assert verdict.headline_of(findings) == "The fit converged, but has 1 warning."
    assert [(f.state, f.answer) for f in findings][1] == ("unknown", "Not tested")
    assert findings[3].lines == [note]


@pytest.mark.parametrize("code", ["pause", "reference_failed"])
def test_a_doubt_keeps_the_verdict_from_being_good(fit, changed, reviewed, code):
    clean = dataclasses.replace(reviewed, warnings=())
    assert verdict.on_misfits(changed(fit, notes=()), clean).state == "good"
    doubted = changed(fit, notes=(Note("A doubt.", code, "warning"),))
    assert verdict.on_misfits(doubted, clean).state == "caution"


def test_what_the_data_left_open_is_named(fit, changed):
    assert verdict.on_determination(fit).state == "good"
    flags = ["at prior", "", "at upper bound", "at prior"] + [""] * (len(fit.parameters) - 4)
    draws = fit.draws.assign(**{"I.threshold": -fit.draws["I.tau_mem"]}).to_numpy()
    doubtful = changed(
        fit,
        parameters=fit.parameters.assign(flag=flags),
        units=fit.units.assign(probability=[1, 0.6, 1, 1, 1, 0.95]),
        draws=draws,
    )
    finding = verdict.on_determination(doubtful)
    assert (finding.state, finding.answer) == ("caution", "3 of 14 unknowns in doubt")
    assert finding.lines == [
        "Left at the prior, so unmeasured: E.tau_mem, E.threshold_spread.",
        "Pressed against an end of the range: E.threshold.",
        "Units whose population is in doubt: 1.",
        "Determined only in combination: I.tau_mem with I.threshold.",
    ]


@pytest.mark.parametrize("factor", [np.nan, 1], ids=["missing", "equal"])
def test_a_fit_without_intervals_claims_none(fit, changed, factor):
    def bare(table, column, prefix=""):
        return table.assign(**{prefix + end: factor * table[column] for end in ("lower", "upper")})

    fit = changed(
        fit,
        parameters=bare(fit.parameters, "estimate").assign(flag="point estimate"),
        activity=bare(fit.activity, "rate"),
        units=bare(fit.units, "threshold", "threshold_"),
        draws=fit.parameters["estimate"].to_numpy()[None],
    )
    for html in (render_report(fit, None), summary_html(fit)):
        assert "Uncertainty not measured" in html
        assert "point estimate" not in Page(html).texts
        # These are the recording's own, and not the fit's.
        html = re.sub(r'(?s)<section id="(bursts|interactions)">.*?</section>', "", html)
        assert not re.search(r"90%|\bnan\b|n/a", Page(html).text)
        assert not re.search(r'(points| d|cx)="[^"]*nan', html)


def test_each_units_dot_sits_at_its_value_on_the_axis(fit, changed):
    gains = [0.5, 1.25, np.nan, 2, 1, 0.75]
    html = render_report(changed(fit, units=fit.units[["unit", "population"]].assign(gain=gains)))
    ticks = np.array(re.findall(r'<text x="(\S+)" y="288"[^>]*>([^<]+)<', html), float)
    dots = np.array(re.findall(r'<circle cx="(\S+)"[^>]*><title>(\d+):', html), float)
    read = {unit: np.interp(x, *ticks.T) for x, unit in dots}
    assert read == pytest.approx({0: 0.5, 1: 1.25, 3: 2, 4: 1, 5: 0.75}, abs=0.005)


def test_one_silent_unit_and_no_unknowns(fake_fit):
    fit = fake_fit(["E", "unseen"], 1, (0.01,), 0, known=True)
    fit = dataclasses.replace(fit, units=fit.units[["unit", "population"]])
    page = Page(render_report(fit, None))
    assert "1 unit · 0 spikes · 0.01 s · 2 populations · 0 unknowns" in page.texts
    assert "The model has no unknowns: every value was given." in page.texts
    assert len(page.images) == 1
    assert "No unknowns" in summary_html(fit)


def test_whatever_else_a_fit_holds_is_shown(fit, changed):
    responses = {"lag": [0, 0.1], "estimate": 1.0, "lower": 0.0, "upper": 2.0}
    fit = changed(
        fit,
        units=fit.units.assign(latency=0.002, latency_lower=0.001, latency_upper=0.004, kind="MUA"),
        stimulus_responses=pd.DataFrame({"stimulus": "<click>", "population": "I", **responses}),
        recording=copy.copy(fit.recording),
        comparison=pd.DataFrame({"populations": [2], "bits_per_spike": 0.1234, "chosen": True}),
    )
    object.__setattr__(fit.recording, "notes", ("Noise left out.",))
    page = Page(render_report(fit, None))
    assert {"Noise left out.", "<click>", "(0.001 to 0.004)", "MUA", "0.123", "yes"} <= set(
        page.texts
    )
    assert "Input (mV)" in page.images[1]
    assert "latency (s)" in page.texts


def test_names_stay_text_in_figures_and_notebooks(fake_fit):
    names = ["<script>", "</script>", "$x$", "=1+1", "神経"]
    fit = fake_fit([*names, "a\x07b"], [*names, "a\x07b"], (0.1,), 5)
    page = Page(render_report(fit, None))
    assert {*names, "a b"} <= set(page.images[0])
    assert {*names, "a b"} <= set(page.texts)
    assert page.tags.count("script") == 2
    summary = Page(summary_html(fit))
    assert set(fit.parameters["name"]) <= set(summary.texts)
    assert not {"script", "style"} & set(summary.tags)


def test_the_page_neither_takes_nor_changes_the_users_settings(fit):
    plain = render_report(fit, None)
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black", "font.size": 30}):
        before = matplotlib.rcParams.copy()
        assert render_report(fit, None) == plain
        assert matplotlib.rcParams == before
    assert gc.isenabled()


def test_the_spikes_of_one_huge_unit_are_thinned_and_the_page_says_so(fake_fit, monkeypatch):
    monkeypatch.setattr(viewer, "MOST_SPIKES", 100)
    content, omissions = viewer.pack_viewer(fake_fit(["E"], 1, (1.0,), 400))
    assert json.loads(json.dumps(content, allow_nan=False))["spikes"]["counts"] == [100]
    assert omissions == ["The raster shows a random 25% of its units' spikes."]


def test_a_table_folds_only_complete_intervals():
    frame = pd.DataFrame({"unit": 12345, "a": [1.0], "a_lower": 0.5, "a_upper": 2, "b_lower": 3.0})
    assert table_of(frame) == (
        ["unit", "a", "b_lower"],
        [(("12345", ""), ("1", "0.5 to 2"), ("3", ""))],
    )


@given(st.floats(-1e6, 1e6), st.floats(1e-5, 1))
def test_a_printed_interval_is_close_and_never_collapses(lower, share):
    upper = lower + share * max(abs(lower), 1e-3)
    text = with_interval(lower, lower, upper)[1].replace("\N{MINUS SIGN}", "-").replace(",", "")
    ends = [float(end) for end in text.split(" to ")]
    assert ends[0] < ends[1]
    assert ends == pytest.approx([lower, upper], rel=0.006)
