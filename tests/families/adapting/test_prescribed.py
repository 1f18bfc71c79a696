"""Decoders against their targets, and the theta network against its prescribed system."""

from dataclasses import dataclass

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy.integrate import solve_ivp

import latentpop as lp
from latentpop.families.prescribed import Prescribed, closed_form_decoders, tuning

POINTS = np.linspace(-1, 1, 201)[:, None]


def decoding_error(target, uniform):
    """The mean squared error, for intercepts made from `uniform` (neurons,)."""
    signs, intercepts = np.repeat([1.0, -1.0], len(uniform) // 2), 2 * uniform**2 - 1
    decoders = closed_form_decoders(target, signs, intercepts)
    decoded = tuning(POINTS, signs[:, None], intercepts) @ decoders
    return np.mean((decoded - target(POINTS)[:, 0]) ** 2)


@pytest.mark.parametrize("target", [lambda x: np.sin(2 * np.pi * x), np.exp], ids=["sine", "exp"])
def test_5a_the_closed_form_decodes(target):
    error = np.sqrt(decoding_error(target, np.tile((np.arange(1000) + 0.5) / 1000, 2)))
    print(error)
    assert error < 1e-3


@pytest.mark.parametrize(
    "size", [100, *(pytest.param(n, marks=pytest.mark.slow) for n in (1000, 10000))]
)
def test_5b_random_intercepts_give_an_error_of_one_over_the_size(size):
    draws = np.random.default_rng(0).random((100, size))
    scaled = size * np.mean([decoding_error(lambda x: x, draw) for draw in draws])
    print(scaled)
    assert 0.25 < scaled < 0.6


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_5c_the_integrator_holds_its_input(seed):
    result = lp.simulate(Prescribed.preset("integrator"), 2, step=1e-4, seed=seed)
    s = result.states["s_1"]
    early, late = s[100:125].mean(), s[175:].mean()
    print(late, late - early, result.activity["rate"].mean())
    assert late == approx(0.5, abs=0.06)
    assert abs(late - early) < 0.01
    assert result.activity["rate"].mean() == approx(33.3, rel=0.01)


def test_the_rate_equation_integrates_exactly():
    result = lp.simulate(Prescribed.preset("integrator"), 1, level="meso", observe=500)
    assert result.states["s_1"].to_numpy() == approx(result.states["time"].clip(0, 0.5), abs=1e-3)
    # The mean of sqrt(z - intercept) over the intercepts is pi (1 + z) / (4 sqrt 2).
    on, off = 60 * np.pi / (4 * np.sqrt(2)) * np.array([1.5, 0.5])
    assert list(result.activity["rate"][-2:]) == approx([on, off], rel=1e-3)
    assert result.recording.rates.mean() == approx((on + off) / 2, rel=0.08)


@pytest.mark.parametrize(
    ("level", "duration", "tolerance"),
    [pytest.param("micro", 40, 0.1, marks=pytest.mark.slow), ("meso", 22, 0.01)],
)
def test_5d_the_van_der_pol_period(crossings, level, duration, tolerance):
    def flow(_, state):
        x, y = state
        return 0.7 * (x - x**3 / 3 - y), x / 0.7

    times = np.arange(20, 60, 0.01)
    exact = solve_ivp(flow, (0, 60), (2, 0), t_eval=times, rtol=1e-8).y[0]
    period = np.diff(crossings(times, exact)).mean()
    assert period == approx(6.47, abs=0.01)
    step = 2e-4 if level == "micro" else 5e-3
    family = Prescribed.preset("van-der-pol")
    states = lp.simulate(family, duration, level=level, step=step, observe=0).states[500:]
    found = np.diff(crossings(*states[["time", "s_1"]].to_numpy().T)).mean()
    print(found)
    assert found == approx(period, rel=tolerance)


@dataclass(frozen=True, kw_only=True)
class Leaky(Prescribed):
    start: tuple[float, ...] = (0.5, -0.3, 0.2)

    def flow(self, points):
        return -points


@pytest.mark.parametrize(("level", "tolerance"), [("micro", 0.05), ("meso", 0.01)])
def test_a_subclass_prescribes_its_own_flow(level, tolerance):
    states = lp.simulate(Leaky(speed=2), 0.5, level=level, observe=0).states
    expected = np.outer(np.exp(-2 * states["time"]), Leaky().start)
    assert states[["s_1", "s_2", "s_3"]].to_numpy() == approx(expected, abs=tolerance)


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_leaving_the_unit_ball_warns(level):
    family = Prescribed.preset("integrator", size=100, input_values=[[6], [0]])
    with pytest.warns(lp.FitWarning, match=r"At 0\.\d+ s, the state has left the unit ball"):
        lp.simulate(family, 0.3, level=level, observe=0)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"size": 101}, {}, "must be even"),
        ({"start": [1, 1]}, {}, "unit ball"),
        ({"start": [0.1]}, {}, "start of 2 values"),
        ({"decoders": "closed-form"}, {}, "one dimension"),
        ({"input_times": [0], "input_values": [[1]]}, {}, "as long as start"),
        ({"input_times": [1, 0], "input_values": [[1, 0], [0, 0]]}, {}, "must rise"),
        ({"size": 10}, {"step": 0.005}, "At 0 s.*phases"),
        ({"size": 10}, {"step": 0.05, "bin": 0.05, "level": "meso"}, "At 0 s.*tau_syn"),
    ],
)
def test_unusable_settings_are_refused(changes, options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.simulate(Prescribed(**changes), 0.1, observe=0, **options)
