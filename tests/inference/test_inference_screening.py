"""Screening moves what explains the spikes badly, and nothing else."""

import numpy as np
import pytest

import latentpop as lp
from latentpop.inference.particles.problem import Estimate, Problem
from latentpop.inference.posterior.screening import screen
from latentpop.inference.posterior.variational import Draws
from latentpop.inference.problem.transform import Space


@pytest.fixture(scope="module")
def problem(circuit):
    """The true threshold, 2.5 mV, lies at 0.25 of its range."""
    recording = lp.simulate(circuit(gain=0.3), 5, observe=4).recording
    network = circuit(gain=0.3, threshold={"low": 0, "high": 10})
    return Problem.build(Space(network, np.zeros(4, int)), recording, 0.002)


def screened(problem, centre, draws):
    mode, centre = (Estimate(np.array([share, 0.1]), np.zeros(4)) for share in (0.25, centre))
    points = np.column_stack([draws, np.full(len(draws), 0.1)])
    given = Draws(points, np.zeros((len(draws), 4)))
    centre, moved, strayed = screen(problem, [mode], centre, given, np.random.default_rng(0))
    return centre.point[0], moved.points[:, 0], strayed


def test_only_the_stray_draw_moves(problem):
    centre, draws, strayed = screened(problem, 0.25, [0.24, 0.25, 0.26, 0.65])
    assert [centre, *draws[:3]] == pytest.approx([0.25, 0.24, 0.25, 0.26])
    assert 0.25 < draws[3] <= 0.35
    assert strayed == 0.25


def test_a_stray_centre_returns_to_the_mode_with_its_draws(problem):
    centre, draws, _ = screened(problem, 0.65, [0.64, 0.66])
    assert 0.25 < centre <= 0.35
    assert draws == pytest.approx([centre - 0.01, centre + 0.01], abs=0.002)
