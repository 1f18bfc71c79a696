"""Fitting a model file that has the switching model's form, such as an edited `fit.model`.

Its known values are held, and an unknown that ends outside its range is held at the nearer end.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from latentpop.errors import InputError
from latentpop.inference.markov.renewal import TRACES
from latentpop.inference.markov.segments import TAU_MEM
from latentpop.inference.switching.density import Density, Estimate
from latentpop.inference.switching.export import NEURON, Translation, Values, named_values
from latentpop.inference.switching.model import USUAL_SYNAPSE, coupling_of
from latentpop.inference.switching.optimise import Optimum
from latentpop.inference.switching.problem import Problem
from latentpop.inference.switching.search import Run, Search
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network, chain_of, slots_of


def stimuli_of(network: Network) -> dict[str, dict[str, Any]]:
    """Return the stimuli's tables without their gains."""
    tables = network.to_dict().get("stimuli", {})
    return {name: {k: v for k, v in table.items() if k != "gain"} for name, table in tables.items()}


def states_of(network: Network) -> int:
    """Return the number of the input's states, which is 1 if it does not switch."""
    return 1 if (chain := chain_of(network)) is None else len(chain.next)


def _faults(network: Network, labels: np.ndarray) -> Iterator[str]:
    """Name whatever the switching model's likelihood does not cover."""
    tables, slots = network.to_dict(), slots_of(network)
    fixed = NEURON | {"softness": 1.0, "reset": 0.0, "refractory": 0.0, "delay": 0.0}
    for name, keys in tables["populations"].items():
        for key in {"tau_mem", "resting_potential", "homeostasis", *keys}:
            if key not in {*fixed, *Values._fields, "size"}:
                yield f"remove {name}.{key}"
            elif key in fixed and keys.get(key) != fixed[key]:
                yield f"{name}.{key} must be {fixed[key]}"
        if "recovery_spread" in keys and "recovery_modes" not in keys:
            yield f"{name}.recovery_spread needs recovery_modes = {fixed['recovery_modes']}"
    yield from (f"remove [{key}]" for key in ("parameters", "shared_inputs") if key in tables)
    stimuli = stimuli_of(network)
    yield from (f"{name} needs lags" for name in stimuli if "lags" not in stimuli[name])
    unknown = {slot.array for slot in slots if slot.unknown}
    yield from (f"{key} must be known" for key in unknown & {"size", "profile"})
    if "coupling" in unknown and any(slot.array == "level" and not slot.unknown for slot in slots):
        yield "an unknown coupling needs unknown levels"
    if "switching" not in tables and ("coupling" in tables or "tau_syn" in unknown):
        yield "coupling and tau_syn need [switching]"
    if len(network.populations) - len(set(labels[labels >= 0])) > np.count_nonzero(labels < 0):
        yield "every population needs a unit"


def check_template(network: Network, labels: np.ndarray) -> None:
    """Refuse a network of another form. `labels` (units,) are the units' populations, or -1."""
    if faults := sorted(_faults(network, labels)):
        raise InputError(
            "A model with [switching] or recovery is fitted as the default model is, and needs its "
            f"form: {'; '.join(faults)}. Start from fit.model.to_toml(path)."
        )


def _known_values(network: Network, known: Mapping[str, float]) -> Values:
    """Return the network's values as one draw, with NaN for the unknowns that are not `known`."""
    circuit = build_circuit(network, np.array([[known.get(n, np.nan) for n in network.unknowns]]))
    fields = vars(circuit) | {"threshold_spread": circuit.spread[..., 0]}
    fields |= {"level": circuit.state_level, "dwell": circuit.state_dwell}
    values = {key: fields[key].numpy()[0] for key in Values._fields}
    for key in ("recovery_jump", "recovery_spread"):
        values[key] = np.pad(values[key], ((0, 0), (0, len(TRACES) - values[key].shape[1])))
    return Values(**values)


def _impose(
    density: Density, estimate: Estimate, network: Network, known: Mapping[str, float]
) -> tuple[Density, Estimate]:
    """Hold the network's known values, and the unknowns in `known`, at the present activities."""
    design, places, values = density.design, density.design.places, _known_values(network, known)
    point, spreads = estimate.point.copy(), estimate.spreads.copy()
    held, held_spreads = density.held.copy(), density.held_spreads.copy()
    imposed = Estimate(point, spreads, estimate.covariates)

    def hold(where: np.ndarray, value: Any, flat: np.ndarray = point, mask: Any = held) -> None:
        is_known = np.isfinite(value := np.broadcast_to(value, where.shape))
        flat[where[is_known]], mask[where[is_known]] = value[is_known], True

    hold(places.log_rate, -values.threshold)
    hold(places.recovery, values.recovery_jump)
    hold(places.stimulus_gain, values.stimulus_gain)
    least = 1e-3  # a spread of 0 would make the prior's precision infinite
    sds = values.threshold_spread, values.gain_spread, values.preference_spread
    for where, sd in zip(design.spread_places, (*sds, values.recovery_spread), strict=False):
        hold(where, np.maximum(sd, least), spreads, held_spreads)
    if (chain := chain_of(network)) is not None:
        steady = estimate.hmm(design).steady
        share = TAU_MEM * values.coupling / coupling_of(np.full(places.loop.shape, np.inf), steady)
        hold(places.loop, np.arctanh(share.clip(-0.999, 0.999)))
        hold(places.synapse, np.log(np.maximum(values.tau_syn - design.step, 1e-4) / USUAL_SYNAPSE))
        hold(places.level, values.level + TAU_MEM * np.nan_to_num(values.coupling) @ steady)
        # With the usual switches at zero, each row holds the log odds of the next state.
        hold(places.mobility, [-np.log(design.step), 0])
        hold(places.weight, 0)
        hold(places.switch, np.where(np.eye(design.states), np.nan, np.log(chain.next + 1e-9)))
        held[places.switch.diagonal()] = False
        hold(places.switch.diagonal(), np.log(np.maximum(values.dwell / design.step - 1, 1e-3)))
        stationary, initial = imposed.hmm(design).start[0], chain.initial
        hold(places.opening, 0 if initial is None else np.log((initial + 1e-9) / stationary))
        hold(design.spread_places.switch, 5.0, spreads, held_spreads)  # wide, for the dwell times
    return replace(density, held=held, held_spreads=held_spreads), imposed


def fit_template(
    search: Search, problem: Problem, density: Density, network: Network, free: Estimate
) -> tuple[Density, Optimum]:
    """Fit the network's unknowns, and return the density that holds its other values too.

    `free` is a fit that knew nothing of the network, and gives the units' first effects.
    """
    design, point, covariates = problem.design, free.point.copy(), free.covariates
    if design.states > 1:
        # The states are the network's, and not those of the free fit.
        circuit = build_circuit(network, np.zeros((1, len(network.unknowns))))
        covariates, p = covariates._replace(profile=circuit.state_profile[0].numpy()), design.places
        point[p.level], point[p.preference], point[p.gain] = covariates.profile, 0, 0
        point[p.switch.diagonal()], point[p.loop], point[p.log_rate] = 2.0, 0, design.typical
        point[p.rate] = np.log(design.rates) - design.typical[design.population]
    start = Estimate(point, 0.7 * design.spread_scale, covariates)
    first, start = _impose(density, start, network, {})
    first = first.holding(spreads=design.spread_places)
    (rough,) = search.run(Run("the model's values", first, start, search.settings.start_iterations))
    density, estimate = _impose(density, rough.estimate, network, {})
    (final,) = search.run(Run("final", density, estimate))
    return _refit_at_bounds(search, problem, density, network, final)


def _refit_at_bounds(
    search: Search, problem: Problem, density: Density, network: Network, final: Optimum
) -> tuple[Density, Optimum]:
    """Hold each unknown that ended outside its range at the nearer end, and fit the rest again.

    That can push others out of their ranges, so it goes on until none is outside.
    """
    design, unmeasured = problem.design, np.full((1, len(network.populations)), np.nan)
    known: dict[str, float] = {}
    while True:
        estimate, before = final.estimate, len(known)
        translation = Translation(design, estimate, estimate.hmm(design), is_given=True)
        values = translation.values([estimate], latency_spreads=unmeasured)
        found = named_values(values, network.populations, problem.stimuli)
        for name, (low, high) in network.unknowns.items():
            if (value := found[name][1][0]) < low or value > high:
                known.setdefault(name, float(np.clip(value, low, high)))
        if len(known) == before:
            return density, final
        density, estimate = _impose(density, estimate, network, known)
        (final,) = search.run(Run(f"final, {len(known)} at a bound", density, estimate))
