"""The sample means of populations whose neurons differ."""

import numpy as np
import torch

import latentpop as lp
from latentpop.inference.particles.transform import Transform
from latentpop.inference.tables import interval

RANGE = {"low": 2, "high": 6}
CELL = {"tau_mem": 0.02, "resting_potential": 10, "threshold_spread": 0.6}


def transform_of(thresholds):
    cells = {
        name: {**CELL, "size": size, "threshold": threshold}
        for name, size, threshold in zip("AB", (100, 400), thresholds, strict=True)
    }
    parameters = {"shared": RANGE} if "shared" in thresholds else {}
    return Transform(lp.Network(cells, parameters=parameters), np.array([0, 1]))


def test_a_tied_threshold_differs_between_populations_by_their_standard_errors():
    transform = transform_of(["shared", "shared"])
    grid = np.linspace(0, 1, 2001)
    points = np.column_stack([np.full_like(grid, 0.5), grid, grid])
    prior = torch.softmax(transform.log_prior(torch.tensor(points)), 0).numpy()[:, 1:]
    thresholds = transform.circuit(points).threshold.numpy()
    assert np.allclose((prior * thresholds).sum(0), 4)
    assert np.allclose((prior * (thresholds - 4) ** 2).sum(0) ** 0.5, [0.06, 0.03], rtol=1e-4)
    assert np.allclose(transform.circuit(transform.middle()).threshold, 4)


def test_a_threshold_of_its_own_takes_up_the_sample_mean():
    assert transform_of([RANGE, RANGE]).dimension == 2
    assert transform_of([RANGE, 4]).dimension == 2


def test_an_interval_from_few_draws_holds_nearly_nine_tenths():
    lower, upper = interval(np.random.default_rng(0).random((64, 4000)))
    assert 0.885 < np.mean(upper - lower) < 0.915
