import io
from itertools import combinations

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import latentpop as lp
from latentpop import plots
from latentpop.report import estimates, traits

FIT_PLOTS = [
    plots.plot_hidden_activity,
    plots.plot_raster,
    plots.plot_circuit,
    plots.plot_parameters,
    plots.plot_heterogeneity,
    plots.plot_stimulus_response,
]


def responses(population):
    columns = {"lag": [0, 0.01], "estimate": [3, 1.0], "lower": [2, 0.0], "upper": [4, 2.0]}
    return pd.DataFrame({"stimulus": "click", "population": population, **columns})


@pytest.fixture(scope="module")
def fit(fake_fit):
    return fake_fit(durations={"a": 1.0, "b": 2.0}, spikes=40, stimulus_responses=responses("I"))


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_rates_and_band_are_those_of_the_chosen_population_and_trial(fit, ax):
    assert plots.plot_hidden_activity(fit, ax, population="I", trial="b", start=1.5) is ax
    ((times, rates),) = (line.get_data() for line in ax.lines)
    assert (times[0], times[-1]) == pytest.approx((1.5, 2))
    assert rates[:-1] == pytest.approx(20 * (1 + np.sin(times[:-1])))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(60, abs=1e-3)


def test_the_raster_holds_the_trials_spikes(fit, ax):
    plots.plot_raster(fit, ax, trial="b")
    names = [int(label.get_text()) for label in ax.get_yticklabels()]
    ticks = [tick for lines in ax.collections for tick in lines.get_segments()]
    drawn = sorted((tick[0, 0], names[round(tick[:, 1].mean())]) for tick in ticks)
    spikes = fit.recording.select(trials="b").to_dataframe()
    assert drawn == list(zip(spikes["time"], spikes["unit"], strict=True))


def test_the_circuit_draws_each_weight_from_its_source_with_its_sign(fit, changed, ax):
    neuron = {"size": 10, "tau_mem": 0.01, "resting_potential": 1, "threshold": 1}
    model = lp.Network(
        {"E": neuron, "I": neuron},
        {"E": {"I": "-J", "E": 0}, "I": {"E": 7, "I": {"low": -5, "high": 5}}},
        parameters={"J": {"low": 0, "high": 30}},
    )
    values = {"estimate": [20, 1], "lower": [18, -1], "upper": [23, 2], "flag": ""}
    fit = changed(
        fit, model=model, parameters=pd.DataFrame({"name": list(model.unknowns), **values})
    )
    assert estimates.links_of(fit)[0] == ("I", "E", False, -20, -23, -18)

    plots.plot_circuit(fit, ax)
    lines = {line.get_label(): line for line in ax.lines}
    assert {name: line.is_dashed() for name, line in lines.items()} == {
        "_I to E": False,
        "_E to I": False,
        "_I to I": True,
    }
    places = {text.get_text(): np.array(text.get_position()) for text in ax.texts}
    assert set(places) == {"E", "I", "\N{MINUS SIGN}20", "7", "1"}
    start, end = np.linalg.norm(lines["_I to E"].get_xydata()[[0, -1]] - places["E"], axis=1)
    assert end < start
    assert lines["_I to E"].get_color() != lines["_E to I"].get_color()


def test_densities_match_closed_forms_on_one_scale(fit, changed):
    """A half-normal posterior at the range's end, and a prior narrower than the grid."""
    name, quantiles = "E.threshold", (np.arange(2000) + 0.5) / 2000
    values = np.tile(fit.parameters["estimate"], (2000, 1))
    values[:, list(fit.model.unknowns).index(name)] = stats.halfnorm.ppf(quantiles, scale=0.5)
    grid = np.linspace(0, 10, 4001)
    priors = {name: (grid, 7 * stats.norm.pdf(grid, 6.05, 0.05))}
    fit = changed(fit, priors=priors, draws=values)
    (unknown,) = (row for row in estimates.unknowns_of(fit) if row.name == name)
    at, peak = 10 * unknown.shares, stats.norm.pdf(0, 0, 0.05)
    assert peak * unknown.posterior == pytest.approx(stats.halfnorm.pdf(at, scale=0.5), abs=0.04)
    assert unknown.prior == pytest.approx(stats.norm.pdf(at, 6.05, 0.05) / peak, abs=0.04)


def test_parameters_are_placed_within_their_ranges(fit, ax):
    plots.plot_parameters(fit, ax, names=["I.coupling.E", "E.threshold"])
    table = fit.parameters.set_index("name")
    expected = [
        (table["estimate"]["I.coupling.E"] + 20) / 40,
        table["estimate"]["E.threshold"] / 10,
    ]
    assert ax.lines[0].get_xdata() == pytest.approx(expected)
    interval = table.loc["E.threshold", ["lower", "upper"]].to_numpy(float)
    assert 10 * ax.collections[2].get_segments()[1][:, 0] == pytest.approx(interval)


def test_each_unit_is_labelled_with_its_own_value(fit, changed, ax):
    fit = changed(fit, units=fit.units.assign(gain=[5.0, 4, 3, 2, 1, 0], probability=1.0))
    assert traits.traits_of(fit.units) == ["threshold", "gain"]
    plots.plot_heterogeneity(fit, ax, column="gain")
    names = [int(label.get_text()) for label in ax.get_yticklabels()]
    drawn = {names[int(row)]: value for line in ax.lines for value, row in line.get_xydata()}
    assert drawn == {unit: 5 - unit for unit in range(6)}


def test_a_stimulus_response_is_drawn_against_its_lag(fit, ax):
    plots.plot_stimulus_response(fit, ax, stimulus="click")
    assert ax.lines[-1].get_xydata().tolist() == [[0, 3], [0.01, 1]]


@pytest.mark.parametrize("plot", FIT_PLOTS)
def test_names_stay_text(fake_fit, plot, ax):
    name = r"_$\no{$"
    fit = fake_fit([name], [name], {name: 0.1}, 3, stimulus_responses=responses(name))
    image = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot(fit, ax).figure.savefig(image, format="svg")
    assert f">{name}" in image.getvalue()


def test_without_axes_a_plot_shows_in_a_notebook_and_leaves_pyplot_alone(fit):
    figures = pyplot.get_fignums()
    assert plots.plot_circuit(fit)._repr_png_().startswith(b"\x89PNG")
    assert pyplot.get_fignums() == figures


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.plot_hidden_activity, {"population": "X"}, "no population 'X'. Known names: E, I"),
        (plots.plot_raster, {"trial": 0}, "no trial 0"),
        (plots.plot_circuit, {"ax": np.zeros(2)}, "one matplotlib Axes"),
        (plots.plot_parameters, {"names": ["E.treshold"]}, "Did you mean 'E.threshold'"),
        (plots.plot_heterogeneity, {"column": "unit"}, "no value 'unit'"),
        (plots.plot_stimulus_response, {"stimulus": "clik"}, "Did you mean 'click'"),
        *((plot, {"fit": "results"}, "needs a fit") for plot in FIT_PLOTS),
    ],
)
def test_a_bad_request_is_refused(fit, plot, options, message):
    with pytest.raises(lp.InputError, match=message):
        plot(**{"fit": fit, **options})


@pytest.mark.parametrize("inches", [(1.7, 1.5), (2.3, 2.0), (3.4, 2.6)])
@pytest.mark.parametrize("populations", ["EI", "ABC"])
def test_the_circuits_labels_stay_apart_and_legible_in_a_panel(fake_fit, populations, inches):
    figure = Figure(inches, layout="constrained")
    ax = plots.plot_circuit(fake_fit(tuple(populations)), figure.add_subplot())
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert min(text.get_fontsize() for text in ax.texts) >= 5
    if populations == "EI" or inches[0] > 3:  # every disc, the input's box and every weight
        assert len(ax.texts) == len(populations) + 1 + len(ax.lines)
