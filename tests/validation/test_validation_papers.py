"""The parts of the papers' experiments, against the published numbers."""

import numpy as np
import pytest

import latentpop as lp
from latentpop.report.validation_plots import plot_panels
from latentpop.validation.papers import clusters, competition, uncoupled
from latentpop.validation.papers.bench import Bench, read_model
from latentpop.validation.papers.catalogue import EXPERIMENTS, load_experiment


def test_the_renewal_formula_gives_the_published_numbers():
    rate, power = uncoupled.renewal_theory(np.array(uncoupled.FREQUENCIES))
    assert rate == pytest.approx(46.57, abs=0.01)
    assert power == pytest.approx([0.00935, 1.206, 0.2173, 0.2327], rel=0.005)


def test_lambda_has_the_published_mean():
    run = lp.simulate(read_model("uncoupled"), 5, level="meso", conserve=False, bin=uncoupled.STEP)
    stepped, exact = uncoupled.mean_lambda(run.activity["rate"].to_numpy()[None])
    assert stepped == pytest.approx(277, rel=0.03)
    assert exact == pytest.approx(287.6, rel=0.005)  # by quadrature, for steady activity


def test_the_mass_wanders_only_without_lambda():
    held, free = (
        uncoupled.follow_mass(200, 2000, corrected, np.random.default_rng(0))[:, -1]
        for corrected in (True, False)
    )
    assert [held.mean(), free.mean()] == pytest.approx([1, 1], abs=0.1)
    assert held.std() < 0.05
    # Each spike beyond the expected adds 1 / N, so in a second the variance grows by rate / N.
    assert free.var() == pytest.approx(46.57 / 200, rel=0.35)


def test_the_published_problem_has_twelve_unknowns_around_the_truth():
    unknowns = competition.published_problem(competition.true_circuit(size=300)).unknowns
    assert len(unknowns) == 12
    assert unknowns["I.threshold"] == pytest.approx((1.48, 7.4))


def test_volleys_are_counted_and_filled_in():
    bins = np.arange(600)
    true = 200.0 * (bins % 15 == 7)
    assert clusters.count_clusters(true) == 5
    seen = np.arange(7.5, 600, 30) / 1000
    assert clusters.share_filled(true, true * (bins % 60 != 22), seen) == 0.5


def test_the_changing_trial_speeds_up():
    circuit = read_model("cluster-states").fix({"J": 60.32})
    recording, rates = clusters.find_change(circuit, 0)
    assert rates[-250:].mean() > 1.15 * rates[:250].mean()
    assert recording.rates.mean() == pytest.approx(rates.mean(), rel=0.05)


def test_every_listed_experiment_exists():
    assert all(callable(load_experiment(name)) for name in EXPERIMENTS)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [None, lp.fit], ids=["baum-viterbi", "default"])
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_runs_at_its_smallest(name, fit):
    bench = Bench(1, np.random.default_rng(0), lambda *_: None, lp.perturb, fit)
    findings = load_experiment(name)(bench)
    assert not findings.table()["ours"].str.contains("nan").any()
    assert len(plot_panels(name, findings.panels).axes) == len(findings.panels)
