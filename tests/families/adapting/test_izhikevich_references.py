"""Rates, periods and boundaries against reference values for the settings of Nicola (2015)."""

from itertools import product

import pytest
from pytest import approx  # noqa: PT013

from latentpop.families.izhikevich import Izhikevich, bifurcations, corners

slow = pytest.mark.slow
PLAIN = Izhikevich.preset("bursting")
PICOAMPERE, HERTZ, MILLISECOND = 1 / 10562.5, 1 / 650, 0.65


@pytest.mark.parametrize(
    ("level", "rate", "w"),
    [pytest.param("micro", 0.1093, 0.2686, marks=slow), ("meso", 0.1100, 0.2703)],
)
def test_1a_tonic_firing(measure, level, rate, w):
    measured, _ = measure(Izhikevich.preset("tonic"), 2600, level)
    measured.assert_near(rate, None, 0.01)
    assert measured.w == approx(w, rel=0.01)


@pytest.mark.parametrize(
    ("level", "period", "rate", "swing"),
    [
        pytest.param("micro", 108.3, 0.0677, (0.126, 0.201), marks=slow),
        ("meso", 78.2, 0.0689, (0.143, 0.192)),
    ],
)
def test_1b_bursts(measure, level, period, rate, swing):
    measured, _ = measure(PLAIN, 2600, level)
    measured.assert_near(rate, period, 0.03, 0.03)
    assert (measured.w_low, measured.w_high) == approx(swing, rel=0.03)


def test_the_density_equation_has_the_networks_period(measure):
    measured, _ = measure(PLAIN.replace(noise=0.001), 1300, "meso")
    assert measured.period == approx(108.8, rel=0.03)


@pytest.mark.parametrize(
    ("neuron", "conductance", "level", "rate", "period"),
    [
        pytest.param("adex", 40, "micro", 1.515, None, marks=slow),
        pytest.param("adex", 20, "micro", 0.391, 12.8, marks=slow),
        pytest.param("quartic", 15, "micro", 1.134, None, marks=slow),
        pytest.param("quartic", 5, "micro", 0.607, 87.3, marks=slow),
        ("adex", 40, "meso", 1.408, None),
        ("adex", 20, "meso", 0.391, 10.1),
        ("quartic", 15, "meso", 1.133, None),
        ("quartic", 5, "meso", 0.619, 81.4),
    ],
)
def test_1c_other_neurons(measure, neuron, conductance, level, rate, period):
    family = Izhikevich.preset(neuron, conductance=conductance)
    duration = {"adex": 80, "quartic": 800}[neuron]
    measured, _ = measure(family, duration, level, bin=duration / 8000)
    measured.assert_near(rate, period, 0.05 if period else 0.02)


def test_1d_corners():
    assert corners(PLAIN) == approx((0.0961, 0.0342, 1.712), abs=0.001)


@pytest.mark.parametrize(
    ("conductance", "currents"),
    [(0.61, {"hopf": 0.2925}), (1.23, {"hopf": 0.3916}), (3, {"hopf": 0.1742, "fold": 0.0439})],
)
def test_1d_boundaries(conductance, currents):
    table = bifurcations(PLAIN.replace(conductance=conductance))
    assert list(table["kind"]) == list(currents)
    assert list(table["current"]) == approx(list(currents.values()), abs=0.001)


@slow
@pytest.mark.parametrize(("current", "bursts"), [(0.30, True), (0.305, False)])
def test_1d_the_network_stops_bursting(measure, current, bursts):
    measured, _ = measure(PLAIN.replace(current=current), 2600, "micro")
    assert (measured.period is not None) == bursts


@pytest.mark.parametrize("level", [pytest.param("micro", marks=slow), "meso"])
@pytest.mark.parametrize(("start", "rate"), [(0, 0), (0.3, 0.146)])
def test_1d_bistability(measure, level, start, rate):
    family = PLAIN.replace(conductance=4, current=0.09, s_start=start, w_start=start)
    family = family if start else family.replace(v_start=(0.15, 0.15))
    assert measure(family, 2600, level)[0].rate == approx(rate, abs=0.001)


HETEROGENEOUS = {
    (5000, 2000): [(134.6, None), (135.4, None), (135.6, None), (135.0, None)],
    (1200, 500): [(28.5, 378), (20.4, 531), (31.1, 272), (29.1, 307)],
    (3000, 2000): [(78.7, 172), (71.2, 205), (90.0, None), (80.0, 130)],
    (1200, 1000): [(32.0, 305), (20.4, 531), (32.6, None), (32.7, 239)],
}


@pytest.mark.parametrize("equation", [pytest.param("network", marks=slow), "mfi", "mfii", "mfiii"])
@pytest.mark.parametrize(("mean", "spread"), HETEROGENEOUS)
def test_2_heterogeneous_currents(measure, mean, spread, equation):
    family = Izhikevich.preset(
        "heterogeneous", current=mean * PICOAMPERE, spread=spread * PICOAMPERE
    )
    if equation == "network":
        measured, _ = measure(family, 2600, "micro")
    else:
        measured, _ = measure(family.replace(equation=equation), 2600, "meso", step=0.05)
    rate, period = HETEROGENEOUS[mean, spread][["network", "mfi", "mfii", "mfiii"].index(equation)]
    measured.assert_near(
        rate * HERTZ, period and period * MILLISECOND, 0.01 if mean == 5000 else 0.03
    )


NOISY = {
    (0.33, 0.29, 0.05, False): [(0.1821, None), (0.1856, None), (0.1850, None)],
    (0.33, 0.29, 0.05, True): [(0.1912, None), (0.1932, None), (0.1932, None)],
    (0.56, 0.055, 0.014, False): [(0.0415, 147), (0.0431, 150), (0.0473, 95)],
    (0.56, 0.055, 0.014, True): [(0.0597, 79), (0.0602, 82), (0.0597, 56)],
    (0.33, 0.11, 0.05, False): [(0.0681, 74), (0.0692, 78), (0.0718, 34)],
}


EQUATIONS = ["network", "density", "mfiii"]
QUICK = [((0.33, 0.11, 0.05, False), "density"), ((0.56, 0.055, 0.014, True), "mfiii")]


@pytest.mark.parametrize(
    ("setting", "equation"),
    [
        pytest.param(*case, marks=() if case in QUICK else slow)
        for case in product(NOISY, EQUATIONS)
    ],
    ids=str,
)
def test_4_white_noise(measure, setting, equation):
    values = dict(zip(("conductance", "current", "noise", "reflecting"), setting, strict=True))
    family = Izhikevich.preset("chattering", size=2000, **values)
    if equation == "network":
        measured, _ = measure(family, 1200, "micro")
    else:
        step = 0.02 if equation == "density" else 0.05
        measured, result = measure(family.replace(equation=equation), 1200, "meso", step=step)
    if equation == "density":
        v, density = result.final[0]["v"], result.final[0]["density"]
        assert density.min() >= 0
        assert density.sum() * (v[1] - v[0]) == approx(1, abs=1e-9)
    measured.assert_near(*NOISY[setting][EQUATIONS.index(equation)], 0.03)
