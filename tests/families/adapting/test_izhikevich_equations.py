"""The settled neuron against quadrature and closed forms, and the levels against each other."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013
from scipy.integrate import quad
from scipy.special import lambertw

import latentpop as lp
from latentpop.families.izhikevich import Izhikevich, bifurcations, corners
from latentpop.families.izhikevich.steady import drive_for, neuron_of, respond
from latentpop.families.volumes import transport

INTRINSIC = {
    "bursting": lambda v: v * (v - 0.62),
    "adex": lambda v: np.exp(v) - v,
    "quartic": lambda v: v**4 - v / 25,
}


@pytest.mark.parametrize("preset", INTRINSIC)
@pytest.mark.parametrize("raised_reset", [0, 0.8])
@settings(max_examples=15)
@given(shunt=st.floats(0, 4), log_speed=st.floats(-4, 1))
def test_rate_and_mean_potential_match_quadrature(preset, raised_reset, shunt, log_speed):
    family = Izhikevich.preset(preset, v_start=())
    family = family.replace(v_reset=family.v_reset + raised_reset)
    grid = np.linspace(family.v_reset, min(family.v_peak, 5), 20001)
    neck = grid[np.argmin(INTRINSIC[preset](grid) - shunt * grid)]
    drive = 10**log_speed - INTRINSIC[preset](neck) + shunt * neck

    def moment(power):
        def integrand(v):
            return v**power / (INTRINSIC[preset](v) + drive - shunt * v)

        return quad(
            integrand, family.v_reset, family.v_peak, points=[neck, neck + 1e-2], limit=200
        )[0]

    expected = (1 / moment(0), moment(1) / moment(0))
    assert respond(neuron_of(family), drive, shunt) == approx(expected, rel=1e-6, abs=1e-7)


def test_silent_neurons_rest_at_the_stable_root():
    drive, shunt = -3.0, 0.5
    scaled = drive / (1 + shunt)
    roots = {
        "adex": scaled - lambertw(-np.exp(scaled) / (1 + shunt)).real,
        "bursting": np.roots([1, -0.62 - shunt, drive]).min(),
        "quartic": min(r.real for r in np.roots([1, 0, 0, -0.04 - shunt, drive]) if not r.imag),
    }
    for preset, root in roots.items():
        assert respond(neuron_of(Izhikevich.preset(preset)), drive, shunt) == approx((0, root))


def test_4d_faint_noise_gives_the_noiseless_rate():
    for noise, rate in ((0.001, 0.23344), (0, 0.23343)):
        neuron = neuron_of(Izhikevich.preset("chattering", noise=noise))
        assert respond(neuron, 0.29 - 0.3 + 0.1, 0.1)[0] == approx(rate, rel=1e-3)


@pytest.mark.parametrize("reflecting", [False, True])
@pytest.mark.parametrize("drive", [0.0, 0.1, 0.3])
def test_the_noisy_rate_matches_the_double_integral(reflecting, drive):
    family = Izhikevich(noise=0.15, reflecting=reflecting)
    diffusion = family.noise**2 / 2

    def potential(v):
        return (v**3 / 3 - 0.31 * v**2 + drive * v) / diffusion

    def inner(v):
        return quad(lambda u: np.exp(potential(v) - potential(u)), max(v, 0.15), 1.46)[0]

    period = quad(inner, 0.15, 1.46)[0] + (0 if reflecting else quad(inner, -1.5, 0.15)[0])
    assert respond(neuron_of(family), drive, 0)[0] == approx(diffusion / period, rel=2e-3)


def test_deep_silence_does_not_overflow():
    rate, mean = respond(neuron_of(Izhikevich(noise=0.001)), -2, 0)
    assert rate == 0
    assert mean == approx(np.roots([1, -0.62, -2]).min(), abs=0.01)


@pytest.mark.parametrize("preset", [*INTRINSIC, "chattering"])
def test_drive_for_inverts_the_rate(preset):
    neuron, rates = neuron_of(Izhikevich.preset(preset)), np.array([0.02, 0.3, 4.0])
    assert respond(neuron, drive_for(neuron, rates, 0.7)[0], 0.7)[0] == approx(rates)


@given(seed=st.integers(0, 1000), cells=st.integers(1, 6))
@settings(max_examples=20)
def test_transport_solves_its_linear_system(seed, cells):
    mass, up, down, loss = np.random.default_rng(seed).exponential(5, (4, cells, 2))
    result = mass.copy()
    transport(result, up, down, up + down + loss)
    for column in range(2):
        matrix = np.diag(1 + (up + down + loss)[:, column])
        matrix -= np.diag(up[:-1, column], -1) + np.diag(down[1:, column], 1)
        assert matrix @ result[:, column] == approx(mass[:, column])


@pytest.mark.parametrize(
    "family",
    [
        Izhikevich(),
        Izhikevich(
            reflecting=True, varying="w_jump", values=(0.01, 0.03), quantiles=2, equation="density"
        ),
        Izhikevich.preset("fast-spiking", tau_w=50),  # the equation takes w to be slow
        Izhikevich.preset("ks"),
        pytest.param(
            Izhikevich.preset(
                "regular-spiking", varying="conductance", values=(0.1, 0.6), quantiles=2
            ),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["default", "reflecting", "fast-spiking", "ks", "mean-field"],
)
def test_network_equation_and_driven_units_agree(family):
    micro = lp.simulate(family, 0.5, observe=0, step=2e-4)
    meso = lp.simulate(family, 0.5, level="meso", observe=200)
    rate = micro.activity["rate"].mean()
    assert meso.activity["rate"].mean() == approx(rate, rel=0.05)
    assert meso.recording.rates.mean() == approx(rate, rel=0.05)
    assert meso.states["w"].iloc[-1] == approx(micro.states["w"].iloc[-1], rel=0.05)


@pytest.mark.parametrize(
    "family",
    [Izhikevich.preset("quartic"), Izhikevich.preset("heterogeneous", spread=0, conductance=0.6)],
    ids=["quartic", "with-b"],
)
def test_the_mean_field_changes_stability_at_the_hopf_point(family):
    family = family.replace(time_unit=1)
    _, current, rate = bifurcations(family).query("kind == 'hopf'").iloc[-1]
    s = family.tau_syn * family.s_jump * rate
    drive = drive_for(neuron_of(family), rate, family.conductance * s)[0]
    w = current + family.conductance * s * family.reversal - drive
    growth = []
    for shift in (-1e-4, 1e-4):  # which is also the kick
        near = family.replace(current=current * (1 + shift), s_start=s, w_start=float(w))
        swing = lp.simulate(near, 800, level="meso", observe=0, bin=0.1, step=0.02).states["w"]
        growth.append(np.ptp(swing[-2000:]) / np.ptp(swing[:2000]))
    assert growth[0] > 1 > growth[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"v_reset": 2}, "must be below v_peak"),
        ({"v_start": [0.3]}, r"\[low, high\]"),
        ({"v_start": [0, 1], "reflecting": True}, "below v_reset"),
        ({"spread": 0.1, "values": [1]}, "not both"),
        ({"varying": "conductance", "spread": 0.5}, "negative conductance"),
        ({"neuron": "adex", "v_peak": 1000}, "overflow"),
        ({"neuron": "adex", "slow_factor": 0.1}, "belongs to the izhikevich neuron"),
    ],
)
def test_unsuitable_parameters_are_refused(changes, message):
    with pytest.raises(lp.InputError, match=message):
        Izhikevich(**changes)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (Izhikevich(), {"step": 0.05, "bin": 0.05}, "At 0 s.*tau_syn and tau_w"),
        (Izhikevich(conductance=5e4), {}, r"At 0\.\d+ s.*synaptic conductance.*= 50000"),
        (Izhikevich(current=-1e5), {}, r"At 0\.\d+ s.*current = -100000"),
        (Izhikevich(current=500), {}, "ran away"),
        (Izhikevich(current=500), {"level": "meso"}, "ran away"),
        (
            Izhikevich.preset("adex"),
            {"level": "meso", "step": 0.02, "bin": 0.1},
            "too long for the mean",
        ),
        (Izhikevich.preset("ks", noise=0), {"level": "meso"}, "needs noise"),
    ],
)
def test_a_hopeless_run_stops_with_its_cause(family, options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.simulate(family, 0.5, **options)


def test_mass_at_the_edge_warns_and_the_fix_works():
    family = Izhikevich(current=-1.5)
    with pytest.warns(lp.FitWarning, match=r"At 0\.\d+ s.*lowest potential.*current = -1.5"):
        lp.simulate(family, 0.2, level="meso", observe=0)
    result = lp.simulate(family.replace(v_start=(-0.5, 0.5)), 0.2, level="meso", observe=0)
    assert result.states["v"].iloc[-1] == approx(np.roots([1, -0.62, -1.5]).min(), abs=0.01)


def test_boundaries_refuse_what_they_do_not_cover():
    with pytest.raises(lp.InputError, match="noise = 0"):
        corners(Izhikevich())
    with pytest.raises(lp.InputError, match="above v_reset"):
        corners(Izhikevich(noise=0, v_reset=0.5))
    with pytest.raises(lp.InputError, match="identical neurons"):
        bifurcations(Izhikevich(spread=0.1))
