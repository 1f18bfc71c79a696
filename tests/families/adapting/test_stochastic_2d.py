"""The escape-noise network and its density equation, against each other and renewal theory."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.optimize import brentq

import latentpop as lp
from latentpop.families.stochastic_2d import Stochastic2D

slow = pytest.mark.slow


def conserved(result):
    density, cell = result.final[0]["density"], result.network.cell
    return density.min() >= 0 and abs(density.sum() * cell**2 - 1) < 1e-12


@pytest.mark.parametrize(
    ("coupling", "rate", "period"), [pytest.param(1, 0.515, None, marks=slow), (3.5, 0.853, 11.26)]
)
def test_6a_6b_on_the_coarse_grid(measure, coupling, rate, period):
    measured, result = measure(Stochastic2D(coupling=coupling), 200, "meso", bin=0.05)
    measured.assert_near(rate, period, 0.02, 0.02)
    assert conserved(result)


@slow
@pytest.mark.parametrize(
    ("coupling", "rate", "period", "tolerance"), [(1, 0.524, None, 0.02), (3.5, 0.890, 11.55, 0.05)]
)
def test_6a_6b_the_fine_grid_matches_the_network(measure, coupling, rate, period, tolerance):
    family = Stochastic2D(size=10000, coupling=coupling, cell=0.05)
    network, _ = measure(family, 200, "micro", bin=0.05)
    grid, result = measure(family, 200, "meso", bin=0.05)
    network.assert_near(rate, period, tolerance)
    grid.assert_near(network.rate, network.period, tolerance)
    assert conserved(result)


@slow
@pytest.mark.parametrize("level", ["micro", "meso"])
@pytest.mark.parametrize(("coupling", "oscillates"), [(2, False), (3, True)])
def test_6b_the_oscillation_sets_in(measure, level, coupling, oscillates):
    measured, _ = measure(Stochastic2D(size=10000, coupling=coupling), 200, level)
    assert (measured.period is not None) == oscillates


@pytest.fixture(scope="module")
def renewal_rate():
    v = np.linspace(-1, 25, 200001)

    def excess(rate):
        speed = np.exp(v) - v + 1 + rate
        survival = np.exp(-cumulative_trapezoid(np.exp(v) / speed, v, initial=0))
        return rate * trapezoid(survival / speed, v) - 1

    return brentq(excess, 1, 3)


def test_6c_the_grids_error_halves_with_the_cell(measure, renewal_rate):
    assert renewal_rate == approx(2.060, abs=0.001)
    families = [Stochastic2D.preset("renewal", cell=cell) for cell in (0.1, 0.05, 0.025)]
    errors = np.array([renewal_rate - measure(family, 40, "meso")[0].rate for family in families])
    assert errors[1:] / errors[:-1] == approx(0.5, abs=0.05)


@slow
def test_6c_the_network_has_the_renewal_rate(measure, renewal_rate):
    measured, _ = measure(Stochastic2D.preset("renewal", size=4000), 40, "micro", step=0.00125)
    assert measured.rate == approx(renewal_rate, rel=0.01)


@slow
@pytest.mark.parametrize("size", [100, 1000, 10000])
def test_6d_fluctuations_fall_with_the_root_of_the_size(measure, size):
    _, result = measure(Stochastic2D(size=size, coupling=1), 450, "micro", step=0.01, bin=1)
    scaled = result.activity["rate"][225:].std() * np.sqrt(size)
    print(scaled)
    assert 0.7 < scaled < 0.95


def test_the_levels_agree_on_the_first_bursts():
    family = Stochastic2D(size=2000, w_jump=0.53)  # which is no whole number of cells
    micro, meso = (
        lp.simulate(family, 0.4, level=level, observe=300) for level in ("micro", "meso")
    )
    assert meso.activity["rate"].corr(micro.activity["rate"]) > 0.9
    assert meso.activity["rate"].mean() == approx(micro.activity["rate"].mean(), rel=0.05)
    assert meso.recording.rates.mean() == approx(meso.activity["rate"].mean(), rel=0.05)


@pytest.mark.parametrize(
    ("changes", "fix"), [({"v_min": -2}, "Lower v_min"), ({"w_max": 4}, "Raise w_max")]
)
def test_mass_at_an_edge_warns(changes, fix):
    with pytest.warns(lp.FitWarning, match=rf"At 0\.\d+ s.*{next(iter(changes))} = .*{fix}"):
        lp.simulate(Stochastic2D(**changes), 0.3, level="meso", observe=0)


@pytest.mark.filterwarnings("ignore::latentpop.FitWarning")
@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"level": "meso", "step": 0.005}, "At 0 s.*flow along w.*Set step to 0.00169 s"),
        ({}, {"step": 0.05, "bin": 0.05}, "At 0 s.*the leak"),
        ({"coupling": 50}, {}, r"At 0\.\d+ s.*ran away.*coupling = 50"),
        ({"coupling": 50}, {"level": "meso"}, r"At 0\.\d+ s.*ran away.*coupling = 50"),
        ({"v_reset": 7}, {}, "in the order"),
        ({"w_start": 20}, {}, "from w_min to w_max"),
        ({"cell": 1e-6}, {"level": "meso"}, "GB of memory"),
    ],
)
def test_a_hopeless_run_stops_with_its_cause(changes, options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.simulate(Stochastic2D(**changes), 0.3, **options)
