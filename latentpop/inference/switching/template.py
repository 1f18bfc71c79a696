"""Fitting a model file that has the default model's form, such as an edited `fit.model`.

Its known values are held, and an unknown that ends outside its range is held at the nearer end.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from latentpop.errors import InputError
from latentpop.inference.markov.renewal import TRACES
from latentpop.inference.markov.segments import TAU_MEM
from latentpop.inference.switching.density import Density, Estimate
from latentpop.inference.switching.export import CELL, Translation, Values, named_values
from latentpop.inference.switching.model import USUAL_SYNAPSE, coupling_of
from latentpop.inference.switching.optimise import Optimum
from latentpop.inference.switching.problem import Problem
from latentpop.inference.switching.search import START, Search
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network, chain_of, slots_of

_FIXED = CELL | {"softness": 1.0, "reset": 0.0, "refractory": 0.0, "delay": 0.0}
_FREE = {*Values._fields, "size"}
_FORM = "A model with [switching] or recovery is fitted as the default model is, and needs its form"
_LEAST_SPREAD = 1e-3


def stimuli_of(network: Network) -> dict[str, dict[str, Any]]:
    """The stimuli's tables without their gains."""
    tables = network.to_dict().get("stimuli", {})
    return {name: {k: v for k, v in table.items() if k != "gain"} for name, table in tables.items()}


def states_of(network: Network) -> int:
    return 1 if (chain := chain_of(network)) is None else len(chain.next)


def check_template(network: Network, labels: np.ndarray) -> None:
    """Refuse, by name, whatever the default model's likelihood does not cover."""
    tables, faults = network.to_dict(), []
    for name, keys in tables["populations"].items():
        needed = {key: CELL[key] for key in ("tau_mem", "resting_potential", "homeostasis")} | {
            k: v for k, v in _FIXED.items() if k in keys
        }
        faults += [
            f"{name}.{key} must be {value}"
            for key, value in needed.items()
            if keys.get(key) != value
        ]
        faults += [f"remove {name}.{key}" for key in keys.keys() - _FREE - _FIXED.keys()]
    faults += [
        f"remove [{section}]" for section in ("parameters", "shared_inputs") if section in tables
    ]
    faults += [
        f"{name} needs lags" for name, table in stimuli_of(network).items() if "lags" not in table
    ]
    faults += [
        f"{name}.recovery_spread needs recovery_modes = {CELL['recovery_modes']}"
        for name, keys in tables["populations"].items()
        if "recovery_spread" in keys and "recovery_modes" not in keys
    ]
    arrays = {slot.array for slot in slots_of(network) if slot.unknown}
    faults += [f"{key} must be known" for key in arrays & {"size", "profile"}]
    if "coupling" in arrays and any(
        s.array == "level" and not s.unknown for s in slots_of(network)
    ):
        faults.append("an unknown coupling needs unknown levels")
    if "switching" not in tables and ("coupling" in tables or "tau_syn" in arrays):
        faults.append("coupling and tau_syn need [switching]")
    if len(network.populations) - len(set(labels[labels >= 0])) > np.count_nonzero(labels < 0):
        faults.append("every population needs a unit")
    if faults:
        raise InputError(
            f"{_FORM}: {'; '.join(sorted(faults))}. Start from fit.model.to_toml(path)."
        )


def _plain(circuit: Circuit, traces: int) -> Values:
    """The circuit's values as one draw, with NaN for those that are unknown."""
    fields = vars(circuit) | {
        "threshold_spread": circuit.spread[..., 0],
        "level": circuit.state_level,
        "dwell": circuit.state_dwell,
    }
    values = Values._make(fields[key].numpy()[0] for key in Values._fields)
    padded = {
        key: np.pad(getattr(values, key), ((0, 0), (0, traces - values.recovery_jump.shape[1])))
        for key in ("recovery_jump", "recovery_spread")
    }
    return values._replace(**padded)


def _impose(
    density: Density, estimate: Estimate, network: Network, known: Mapping[str, float]
) -> tuple[Density, Estimate]:
    """Hold the network's known values, and the unknowns in `known`, at the present activities."""
    design, given = density.design, [known.get(name, np.nan) for name in network.unknowns]
    values = _plain(build_circuit(network, np.array([given])), len(TRACES))
    point, spreads = estimate.point.copy(), estimate.spreads.copy()
    held, held_spreads, places = density.held.copy(), density.held_spreads.copy(), design.places

    def hold(
        where: np.ndarray, value: np.ndarray, vector: np.ndarray = point, mask: np.ndarray = held
    ) -> None:
        is_known = np.isfinite(value := np.broadcast_to(value, where.shape))
        vector[where[is_known]], mask[where[is_known]] = value[is_known], True

    hold(places.log_rate, -values.threshold)
    hold(places.recovery, values.recovery_jump)
    hold(places.stimulus_gain, values.stimulus_gain)
    sds = (
        values.threshold_spread,
        values.gain_spread,
        values.preference_spread,
        values.recovery_spread,
    )
    for where, sd in zip(design.spread_places, sds, strict=False):
        hold(where, np.maximum(sd, _LEAST_SPREAD), spreads, held_spreads)
    if (chain := chain_of(network)) is not None:
        steady = estimate.hmm(design).steady
        largest = coupling_of(
            torch.full(places.loop.shape, np.inf), torch.from_numpy(steady)
        ).numpy()
        hold(places.loop, np.arctanh((TAU_MEM * values.coupling / largest).clip(-0.999, 0.999)))
        hold(places.synapse, np.log(np.maximum(values.tau_syn - design.step, 1e-4) / USUAL_SYNAPSE))
        hold(places.level, values.level + TAU_MEM * np.nan_to_num(values.coupling) @ steady)
        # With the usual switches at zero, each row holds the log odds of the next state.
        hold(places.mobility, np.array([-np.log(design.step), 0]))
        hold(places.weight, np.zeros(1))
        hold(places.switch, np.where(np.eye(design.states), np.nan, np.log(chain.next + 1e-9)))
        held[places.switch.diagonal()] = False
        hold(places.switch.diagonal(), np.log(np.maximum(values.dwell / design.step - 1, 1e-3)))
        stationary = Estimate(point, spreads, estimate.covariates).hmm(design).start[0]
        hold(
            places.opening,
            np.zeros(1) if chain.initial is None else np.log((chain.initial + 1e-9) / stationary),
        )
        spreads[design.spread_places.switch], held_spreads[design.spread_places.switch] = 5.0, True
    return replace(density, held=held, held_spreads=held_spreads), Estimate(
        point, spreads, estimate.covariates
    )


def fit_template(
    search: Search, problem: Problem, network: Network, free: Estimate
) -> tuple[Density, Optimum]:
    """`free` is a fit that knew nothing of the network, and gives the units' first effects."""
    design, density, places = (
        problem.design,
        problem.density(problem.everything),
        problem.design.places,
    )
    point, covariates = free.point.copy(), free.covariates
    if design.states > 1:
        # The states are the network's, and not those of the free fit.
        circuit = build_circuit(network, np.zeros((1, len(network.unknowns))))
        covariates = covariates._replace(profile=circuit.state_profile[0].numpy())
        point[places.level], point[places.preference], point[places.gain] = covariates.profile, 0, 0
        point[places.switch.diagonal()], point[places.loop] = 2.0, 0
        point[places.log_rate], point[places.rate] = (
            design.typical,
            np.log(design.rates) - design.typical[design.population],
        )
    known: dict[str, float] = {}
    first, estimate = _impose(
        density, Estimate(point, 0.7 * design.spread_scale, covariates), network, known
    )
    first = replace(first, held_spreads=np.ones_like(first.held_spreads))
    estimate = search.run("the model's values", first, estimate, START).estimate
    while True:
        held, estimate = _impose(density, estimate, network, known)
        final = search.run("final" + f", {len(known)} at a bound" * bool(known), held, estimate)
        estimate = final.estimate
        translation = Translation(design, estimate, estimate.hmm(design).steady, is_given=True)
        values = Values._make(
            v[None] for v in translation.values(estimate, np.full(len(design.typical), np.nan))
        )
        found = {
            name: row[0]
            for name, _, row in named_values(values, network.populations, problem.stimuli)
        }
        outside = {
            name: float(np.clip(found[name], low, high))
            for name, (low, high) in network.unknowns.items()
            if name not in known and (found[name] < low or found[name] > high)
        }
        if not outside:
            return held, final
        known |= outside
