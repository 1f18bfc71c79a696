"""The page, the notebook display and the plots of a default fit."""

import io
import re
from html import unescape
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop import plots
from latentpop.model.stimuli import Timing
from latentpop.report import dynamics, estimates, traits, verdict
from latentpop.report.page import render_report, summary_html
from latentpop.report.wording import describe_stimuli
from latentpop.support.notes import Note
from latentpop.validation import truths

SAVED = Path(__file__).parents[1] / "inference" / "saved"


def text_of(html, section=None):
    if section:
        html = re.search(f'<section id="{section}".*?</section>', html, re.DOTALL)[0]
    return " ".join(unescape(re.sub("<[^>]*>", " ", html)).split())


@pytest.fixture(scope="module")
def fit(default_fit):
    return default_fit()


@pytest.fixture(scope="module")
def page(fit):
    return render_report(fit)


def test_the_history_shows_the_final_runs_each_from_its_own_start(fit, changed):
    again = pd.DataFrame({"stage": "final, 1 at a bound", "iteration": [1, 2], "objective": [7, 9]})
    fit = changed(fit, history=pd.concat([fit.history, again], ignore_index=True))
    first, second = plots.plot_history(fit).lines
    assert first.get_xydata()[[0, -1]] == pytest.approx(np.array([[1, 0], [40, 7.8]]))
    assert second.get_xydata().tolist() == [[41, 0], [42, 2]]
    assert len(plots.plot_history(fit, stage="start 1").lines[0].get_xdata()) == 5
    assert verdict.on_convergence(fit).answer == "Converged after 42 iterations"
    with pytest.raises(lp.InputError, match="Did you mean 'start 1'"):
        plots.plot_history(fit, stage="start1")


def test_a_fit_that_stopped_short_says_what_to_do(fit, changed):
    note = Note("Go on from here with start=fit.", "not_converged", "warning")
    finding = verdict.on_convergence(
        changed(fit, converged=False, notes=(Note("Others converge.", "traits"), note))
    )
    assert (finding.answer, finding.lines) == ("Not converged after 40 iterations", [note])


def test_the_hidden_neurons_come_before_the_units(page):
    assert text_of(page, "units").startswith(
        "How the neurons differ Nine in ten neurons of P1 fire between 2 Hz (1.8 to 2.2) and 40 Hz "
        "(36 to 44). A typical one follows the population with r = 0.8 (0.72 to 0.88)."
    )


def test_each_trait_has_its_unit_centre_and_shade(fit):
    value = dict(fit.parameters[["name", "estimate"]].to_numpy())

    def about(centre, key):
        return centre, (centre - value[f"P2.{key}_spread"], centre + value[f"P2.{key}_spread"])

    found = [traits.trait_of(fit, column) for column in traits.traits_of(fit.units)]
    assert {trait.label: trait.groups[1][-2:] for trait in found} == {
        "rate (Hz)": (10, (2, 40)),
        "threshold (mV)": about(value["P2.threshold"], "threshold"),
        "gain": about(1, "gain"),
        "latency (s)": about(0, "latency"),
        "preference (mV)": (value["P2.preference_spread"], None),
    }


def test_rates_are_on_a_logarithmic_axis_that_has_room_for_silent_units(fit, changed):
    units = fit.units[["unit", "population"]].assign(rate=[0, 0.4, 1, 10, 100, 200])
    fit = changed(fit, units=units)
    html = render_report(fit)
    places, rates = np.array(re.findall(r'<text x="(\S+)" y="288"[^>]*>([^<]+)<', html), float).T
    dots = np.array(re.findall(r'<circle cx="(\S+)"[^>]*><title>(\d+):', html), float)
    read = [np.exp(np.interp(x, places, np.log(rates))) for x in dots[dots[:, 1].argsort(), 0]]
    assert read == pytest.approx([0.2, 0.4, 1, 10, 100, 200], rel=0.01)
    assert plots.plot_heterogeneity(fit).lines[0].get_xdata().tolist() == [0.2, 1, 100]


def test_a_coupling_that_an_input_explains_is_shown_nowhere(fit, page):
    for html in (page, summary_html(fit)):
        assert not re.search(r"\.coupling\.|tau_syn|\.level\.|\.dwell\.|in doubt|Weights", html)
        assert verdict.UNMEASURED in html
        assert "3 input states · 26 unknowns" in html
    assert verdict.on_determination(fit).lines == [verdict.UNMEASURED]
    ax = plots.plot_circuit(fit)
    assert [line.get_label() for line in ax.lines] == ["_switching to P1", "_switching to P2"]
    assert {text.get_text() for text in ax.texts} == {"P1", "P2", "switching\ninput"}
    assert len(plots.plot_parameters(fit).get_yticks()) == 26
    (asked,) = plots.plot_parameters(fit, names="P1.coupling.P2").get_yticklabels()
    assert "input explains as well" in asked.get_text()


def test_a_measured_coupling_is_shown(default_fit):
    fit = default_fit(coupled=True)
    assert len(estimates.links_of(fit)) == 4
    assert "P1.coupling.P2" in summary_html(fit)
    assert verdict.on_determination(fit).state == "good"


def test_a_state_at_the_end_of_a_users_range_is_named(fit, changed):
    flags = fit.parameters["flag"].mask(fit.parameters["name"] == "P1.level.2", "at upper bound")
    given = changed(fit, parameters=fit.parameters.assign(flag=flags), is_default=False)
    assert "P1.level.2" in verdict.on_determination(given).lines[1]


def test_the_mean_rate_has_an_interval_apart_from_the_band(page):
    assert "takes the population's mean rate as known" in text_of(page, "activity")
    # Student's t with two degrees of freedom has its 95% point at 2.92.
    assert "12 (8.96 to 16.1)" in text_of(page, "circuit")


def test_the_dynamics_and_the_correction_are_stated(page):
    assert "Recovery after a spike, over a shared input alone 0.091 ± 0.013" in text_of(
        page, "circuit"
    )
    assert "over the input and recovery 0.004 ± 0.002" in text_of(page, "circuit")
    assert "daptation" not in text_of(page)
    assert "P1 by 16%" in text_of(page, "activity")


def test_states_and_recovery_match_their_closed_forms(fit, changed):
    neuron = {"size": 10, "tau_mem": 0.01, "resting_potential": 0, "threshold": 0, "softness": 2}
    neuron |= {"recovery_jump": [4, {"low": -2, "high": 2}], "recovery_tau": [0.01, 0.1]}
    fit = changed(
        fit,
        model=lp.Network({"E": neuron}, switching={"dwell": [0.3, 0.1], "level": {"E": [1, -2]}}),
        parameters=pd.DataFrame({"name": ["E.recovery_jump.2"], "estimate": -1.0}).assign(
            lower=-2, upper=0
        ),
        draws=np.linspace(-1.92, -0.08, 93)[:, None],
    )
    states = dynamics.states_of(fit)
    assert (states.numbers.tolist(), states.level.tolist()) == ([2, 1], [[-2], [1]])
    assert states.share == pytest.approx([0.25, 0.75])
    ages, factor = dynamics.recoveries_of(fit)["E"]
    # Of 93 draws, the fifth from either end is the median-unbiased 5% quantile.
    rise = 4 * np.exp(-ages / 0.01) + np.outer([-1, -0.16, -1.84], np.exp(-ages / 0.1))
    assert factor == pytest.approx(np.exp(-rise / 2))
    assert plots.plot_recovery(fit).lines[1].get_xydata() == pytest.approx(
        np.c_[1000 * ages, factor[0]]
    )


def test_independent_units_have_no_states_and_no_recurrence(default_fit):
    text = text_of(render_report(default_fit(1, 1)), "circuit")
    assert "no connections or inputs" in text
    assert not re.search("state|Recurrent|shared input", text)


def test_twenty_populations_give_a_bounded_page(default_fit):
    fit = default_fit(20, 32, 60, coupled=True)
    page = render_report(fit)
    assert page.count('class="density"') == 24
    assert "Nine in ten neurons of" not in page
    assert "Median rate (Hz)" in page
    assert len(page) < 1e6
    assert len(plots.plot_circuit(fit).lines) == 20 + 40
    assert summary_html(fit).count("<svg") == estimates.MOST_DENSITIES


def test_a_stages_name_stays_text(fit, changed):
    name = r"final<b>$\x$"
    fit = changed(fit, history=fit.history.replace({"start 1": name}))
    assert "final<b>" not in render_report(fit)
    image = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plots.plot_history(fit).figure.savefig(image, format="svg")
    assert name in unescape(image.getvalue())


@pytest.mark.parametrize("version", ["version-1", "version-2"])
def test_earlier_fits_have_none_of_this(version):
    fit = lp.load(SAVED / version)
    assert not re.search("Convergence|neurons differ|leaving units", render_report(fit))
    assert "hidden neurons" not in summary_html(fit)
    for plot, message in ((plots.plot_history, "no history"), (plots.plot_recovery, "no recovery")):
        with pytest.raises(lp.InputError, match=message):
            plot(fit)


@pytest.mark.parametrize("width", [360, 800, 1200])
def test_the_tables_of_findings_are_not_cut_off(browser, page, width):
    browser.open(page, width)
    assert browser.complaints() == []
    assert browser.run("document.documentElement.scrollWidth") <= width
    boxes = "[...document.querySelectorAll('div.wrap .scroll')]"
    assert browser.run(f"{boxes}.map((box) => box.scrollWidth - box.clientWidth)") == [0] * 6


def test_a_condition_is_named_by_its_waveform():
    fit = lp.load(SAVED / "version-3-cell-types")
    assert plots.plot_evoked(fit).get_title("left") == "light: a pulse of 10 ms, up to 1"
    assert "Condition 1 (light: a pulse of 10 ms, up to 1)" in text_of(render_report(fit), "evoked")


@pytest.mark.parametrize(
    ("times", "values", "words"),
    [
        ([0.1, 0.108], [1, 0], "s: a pulse of 8 ms at 100 ms, up to 1"),
        (
            [0, 0.01, 0.1, 0.11],
            [-2, 0, -3, 0],
            "s: 2 pulses within 110 ms, down to \N{MINUS SIGN}3",
        ),
        ([-1, 0.5, 9], [1, 2, 7], "s: a varying signal of 2 s, up to 2"),
        ([0, 3], [0, 1], "no stimulus"),
        ([0.5], None, "s: 1 event at 500 ms"),
        ([0, 0.2, 1.5, 4], None, "s: 3 events within 1.5 s"),
        ([], None, "no stimulus"),
    ],
)
def test_a_waveform_is_put_into_words(times, values, words):
    timing = Timing(np.array(times, float), np.array(values or [1] * len(times)), values is None)
    assert describe_stimuli({"s": timing}, 2.0) == words


def test_a_fit_with_one_draw_is_perturbed_validated_and_plotted(changed):
    fit = lp.load(SAVED / "version-1")
    fit = changed(fit, draws=fit.draws.to_numpy()[:1], converged=True)
    response = lp.perturb(fit, "E", 1, at=0.05, after=0.05, trials=3)
    assert response.description.endswith("3 meso trials over 1 posterior draw.")
    truth = truths.from_fit(fit).draw(np.random.default_rng(0))
    assert truth.values == fit.draws.iloc[0].to_dict()
    assert len(plots.plot_parameters(fit).get_yticks()) == len(fit.parameters)
