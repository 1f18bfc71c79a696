"""Long and wide recordings: checkpoints, threads, restarts and the guide for many units."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from torch.distributions import MultivariateNormal

import latentpop as lp
from latentpop.inference import checkpoint
from latentpop.inference.particles.effects import rescaled_effects
from latentpop.inference.particles.filter import ParticleFilter, observed_units
from latentpop.inference.particles.kernels import schedule_of
from latentpop.inference.particles.segments import observe
from latentpop.model.circuit import build_circuit
from latentpop.validation.baseline import best_smoothing, correlation


@pytest.fixture(scope="module")
def small(circuit, quiet_fit):
    """A quick fit's arguments, and its result."""
    recording = lp.simulate(circuit(), 1, observe=6, trials=3).recording
    network = circuit(gain={"low": 0, "high": 6}, threshold={"low": 0, "high": 8}, tau_mem={})
    return recording, network, quiet_fit(recording, network=network)


def assert_same(one, other):
    for name in ("activity", "parameters", "units"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)


def test_an_interrupted_fit_resumes_to_the_same_result(small, quiet_fit, tmp_path, monkeypatch):
    recording, network, whole = small
    folder, filtered = tmp_path / "progress", []

    def interrupt(stage, share):
        if stage == "Inferring the activity" and share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        quiet_fit(recording, network=network, checkpoint=folder, progress=interrupt)
    damaged, *_ = sorted(folder.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:100])
    (folder / "mine.txt").write_text("kept")

    recall = checkpoint.Checkpoint.recall

    def counting(self, arguments, compute):
        return recall(self, arguments, lambda: filtered.append(1) or compute())

    monkeypatch.setattr(checkpoint.Checkpoint, "recall", counting)
    assert_same(quiet_fit(recording, network=network, checkpoint=folder), whole)
    assert len(filtered) == 2  # the damaged entry and the last trial
    assert [path.name for path in folder.iterdir()] == ["mine.txt"]


def test_a_checkpoint_is_written_as_it_goes_and_serves_only_its_own_fit(tmp_path, monkeypatch):
    minutes = itertools.count(step=60)
    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(time=minutes.__next__))

    def recall(identity, argument, value):
        kept = checkpoint.Checkpoint(tmp_path, identity * 16)
        return kept.recall([np.array(argument)], lambda: [np.array(value)])[0]

    found = [recall("a", 1, 1), recall("a", 1, 2), recall("a", 2, 3), recall("b", 1, 4)]
    assert found == [1, 1, 3, 4]


def test_the_number_of_threads_does_not_change_a_fit(small, quiet_fit, monkeypatch):
    monkeypatch.setenv("LATENTPOP_THREADS", "5")
    assert_same(quiet_fit(small[0], network=small[1]), small[2])


def test_restarts_agree_with_a_single_search(small, quiet_fit):
    restarted, single = quiet_fit(small[0], network=small[1], restarts=2, jobs=1), small[2]
    assert (
        restarted.parameters["estimate"]
        .between(*(single.parameters[k] for k in ("lower", "upper")))
        .all()
    )
    assert not any("restarts" in note for note in restarted.notes)


@pytest.mark.slow
def test_hundreds_of_units_leave_the_particles_diverse_and_beat_smoothing(circuit, quiet_fit):
    network = circuit(size=3000)
    run = lp.simulate(network, 2, observe=400)
    tensors, homes = build_circuit(network), np.zeros(400, int)
    seen = observe(run.recording, homes, np.full(1, 0.002), 0.001)
    units = observed_units(homes, np.zeros((400, 4)))
    particles = ParticleFilter(tensors, units, seen, 128, np.random.default_rng(0))
    (segment,) = seen.segments
    record = particles.run(segment, schedule_of(particles.edges([segment.steps])))
    assert np.median(record.sample_size) > 0.3 * 128
    fit = quiet_fit(run.recording, network=network)
    smoothing = best_smoothing(run.recording, run.activity, 0.01).correlation
    assert correlation(fit.activity, run.activity) > max(smoothing, 0.98)


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_the_guide_for_many_effects_is_exact_where_it_claims(is_diagonal):
    random = np.random.default_rng(0)
    root, usual = torch.tensor(random.normal(0, 2, (5, 5))), torch.tensor(random.uniform(0.2, 1, 5))
    information = torch.diag(root[0] ** 2) if is_diagonal else root @ root.T
    sd = usual * (0.3 if is_diagonal else 1)
    pull, normals = torch.tensor(random.normal(0, 3, 5)), torch.tensor(random.normal(size=(9, 5)))
    effects, density = rescaled_effects(information, usual)(
        sd.expand(9, 5), pull.expand(9, 5), normals
    )
    precision = information + torch.diag(sd**-2)
    exact = MultivariateNormal(torch.linalg.solve(precision, pull), precision_matrix=precision)
    np.testing.assert_allclose(density, exact.log_prob(effects), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::latentpop.FitWarning")
def test_a_sample_of_a_long_recording_is_owned_up_to(small, quick_particles):
    with quick_particles(has_reference=False, enough_spikes=(1, small[0].num_spikes * 2 // 3)):
        fit = lp.fit(small[0], network=small[1])
    assert any("even sample of 2 of the 3 s" in note for note in fit.notes)
    assert len(fit.activity) == len(small[2].activity)


def test_a_fit_that_would_not_fit_in_memory_is_refused_at_once(monkeypatch, circuit):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=4.3e9))
    recording = lp.Recording(np.full(50_000, 0.5), np.arange(50_000), duration=1).screen("all")
    with pytest.raises(lp.InputError, match=r"50000 units .* GB of memory.*Select fewer units"):
        lp.fit(recording)
    with pytest.raises(lp.InputError, match=r"5000 units .* GB of memory.*Select fewer units"):
        lp.fit(recording.select(units=range(5000)), network=circuit(), method="particle")
