"""Figures that come with NEST and with the cortical column. benchmarks/oracles.py runs NEST."""

import math
from pathlib import Path

import numpy as np
import pytest

import latentpop as lp

COLUMN = Path(__file__).resolve().parents[2] / "data" / "cortical-column.toml"


def test_the_published_equation_passes_the_regression_test_of_nest():
    cell = {"size": 500, "tau_mem": 0.02, "resting_potential": 40, "refractory": 0.004}
    cell |= {"threshold": 10 - 2 * math.log(10), "softness": 2, "tau_syn": 0.002, "delay": 0.001}
    cell |= {"adaptation_jump": 1, "adaptation_tau": 0.5}
    network = lp.Network({"I": cell}, {"I": {"I": -25}})
    options = {"level": "meso", "conserve": False, "trials": 16, "observe": 0}
    rate = lp.simulate(network, 9, step=0.0005, bin=0.0005, **options).activity["rate"]
    assert rate.mean() == pytest.approx(22, abs=1)
    assert rate.var() == pytest.approx(102, abs=6)


@pytest.mark.parametrize("conserve", [True, False])
def test_the_column_fires_at_its_expected_rates(conserve):
    options = {"level": "meso", "conserve": conserve, "trials": 4, "observe": 0}
    activity = lp.simulate(lp.Network.from_toml(COLUMN), 2, **options).activity
    expected = [0.974, 2.861, 4.673, 5.650, 8.141, 9.013, 0.988, 7.530]
    rates = activity.groupby("population", sort=False)["rate"].mean()
    np.testing.assert_allclose(rates, expected, rtol=0.03)
