"""The command, with the settings that ship, on a network that was simulated neuron by neuron."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop import plots
from latentpop.inference.bursts import FIGURES, figures_of
from latentpop.validation.baseline import best_smoothing, correlation

UNITS = list(range(20))


def latentpop(*arguments):
    words = [sys.executable, "-m", "latentpop", *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def command(bursting, tmp_path_factory):
    """The whole command, with the settings that ship."""
    folder = tmp_path_factory.mktemp("culture")
    spikes = bursting.recording.select(UNITS).to_dataframe()[["unit", "time"]]
    spikes.to_csv(folder / "spikes.csv", index=False)
    options = ("--duration", 90, "--bin", 0.02, "--model", "culture", "--out", folder / "fit")
    return folder / "fit", latentpop("fit", folder / "spikes.csv", *options)


@pytest.fixture(scope="module")
def fit(command):
    return lp.load(command[0])


def test_a_piped_command_prints_its_stages_and_says_which_method_it_chose(command):
    folder, done = command
    assert "Searching for the circuit\nFinding the posterior\n" in done.stderr
    assert (
        "fitted by moments, which are the slow statistics of the spikes, since it has depression"
        in done.stdout
    )
    assert "hidden-state.csv" in done.stdout
    assert len(pd.read_csv(folder / "hidden-state.csv")) == 4500


def test_the_intervals_hold_the_truth_and_are_narrower_than_the_prior(fit, true_values):
    table, truth = fit.parameters.set_index("name"), pd.Series(true_values)[list(fit.draws)]
    assert fit.converged
    assert truth.between(table["lower"], table["upper"]).sum() >= 7  # of 11; 99% of right ones do
    assert table.eval("lower < estimate < upper").all()
    assert (table["upper"] / table["lower"])["E.coupling.E"] < 10  # its prior spans 40
    assert any("come from its own dynamics" in note for note in fit.notes)


def test_the_activity_and_the_resources_are_those_of_the_neurons(fit, bursting, true_values):
    smoothing = best_smoothing(fit.recording, bursting.activity, 0.02, ["E"] * 20).correlation
    assert correlation(fit.activity, bursting.activity) > smoothing - 0.01
    # The true resources, from the spikes of 180 neurons that the fit has not seen.
    others, use = bursting.recording.select(range(20, 200)), true_values["E.depression_use"]
    counts = np.zeros((4500, 180))
    np.add.at(counts, ((others.times / 0.02).astype(int), others.unit_index), 1)
    level, truth = np.ones(180), []
    for fired in counts:
        level = (1 - (1 - level) * np.exp(-0.02 / true_values["E.depression_tau"])) * (
            1 - use
        ) ** fired
        truth.append(level.mean())
    hidden, truth = fit.hidden[1000:], np.array(truth[1000:])  # once its start is forgotten
    assert np.corrcoef(hidden["resources"], truth)[0, 1] > 0.85
    assert np.mean((hidden["resources_lower"] < truth) & (truth < hidden["resources_upper"])) > 0.5
    again = fit.infer_hidden(fit.recording, seed=1)
    assert again["resources"].corr(fit.hidden["resources"]) > 0.99


def test_the_units_thresholds_are_in_the_order_of_the_true_ones(fit, bursting):
    assert fit.units["threshold"].corr(bursting.units["threshold"][:20]) > 0.8


def test_simulating_the_fit_gives_the_recorded_units_and_their_bursts(command, fit, tmp_path):
    latentpop("simulate", command[0], "--duration", 400, "--out", tmp_path)
    run = lp.read(tmp_path / "spikes.csv", duration=400)
    assert run.unit_ids == fit.recording.unit_ids
    assert run.rates == pytest.approx(fit.recording.rates, rel=0.2)
    ratios = dict(zip(FIGURES, figures_of(run) / figures_of(fit.recording), strict=True))
    for name in ("bursts_per_minute", "burst_length", "fano_factor"):
        assert 1 / 1.3 < ratios[name] < 1.3


def test_the_report_sets_a_free_run_beside_the_recording_and_scores_the_circuit_alone(command, fit):
    page = (command[0] / "report.html").read_text("utf-8")
    for words in (
        "The recording and a free run",
        "Synaptic resources",
        "This is the circuit alone",
    ):
        assert words in page
    assert len(plots.plot_free_run(fit).images) == 2
    line = plots.plot_hidden_state(fit, variable="adaptation").lines[0]
    assert line.get_ydata()[0] == fit.hidden["adaptation"][0]


def test_it_scores_spikes_above_the_same_with_the_units_out_of_step(fit):
    spikes = fit.recording
    shifted = lp.Recording(
        (spikes.times + 1.3 * spikes.unit_index) % 90, spikes.unit_index, duration=90
    )
    assert fit.score(spikes) > fit.score(shifted) + spikes.num_spikes
    pd.testing.assert_frame_equal(fit.infer(spikes), fit.activity)


def test_a_lost_unit_has_no_part_in_the_statistics(bursting, quick_fit):
    whole = bursting.recording.select(range(12))
    fit = quick_fit(whole.with_observed({0: (0, 20), 1: (70, 90)}), network="culture", bin=0.02)
    (note,) = (note for note in fit.notes if note.code == "complete_part")
    assert "the 10 of 12 units and the 90 of 90 s" in note
    assert fit.activity["rate"].corr(bursting.activity["rate"]) > 0.9
    run = fit.replicate(300)
    assert run.activity["rate"].mean() == pytest.approx(run.recording.rates.mean(), rel=0.25)
