"""The compiled score against torch's autograd of the readable equation, and against differences."""

from itertools import pairwise

import numpy as np
import torch

import latentpop as lp
from latentpop.inference.particles import score
from latentpop.inference.particles.kernels import filter_windows, schedule_of
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.settings import Settings
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.simulation import joint
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.populations import LEVEL_TIME
from latentpop.simulation.compiled.reverse.populations import FEW, FEWER
from latentpop.simulation.drive import Synapses, gather_drive
from latentpop.simulation.meso import MesoState, PopulationEquation
from latentpop.simulation.neurons import Neurons
from latentpop.simulation.scheme import FIT_POINTS, build_membranes
from latentpop.support.threads import in_threads

STEP, PARTICLES = 0.001, 32


def around(value):
    low, high = sorted([0.6 * value, 1.5 * value])
    return {"low": low, "high": high}


def everything(known=lambda value: value):
    """Two populations with every kind of value that a fit by particles can have."""
    cells = {
        "E": {"size": 300, "tau_mem": 0.015, "resting_potential": 9, "threshold": 3.5},
        "I": {"size": 120, "tau_mem": 0.008, "resting_potential": 6, "threshold": 3},
    }
    cells["E"] |= {"softness": 1.4, "reset": -1, "refractory": 0.0033, "tau_syn": 0.004}
    cells["E"] |= {"delay": 0.0017, "threshold_spread": 0.4, "depression_use": 0.3}
    cells["E"] |= {"depression_tau": 0.08}
    cells["I"] |= {"refractory": 0.0022, "tau_syn": 0.007, "tau_mem_spread": 0.001}
    cells["I"] |= {"weight_spread": 0.1, "resting_potential_spread": 0.3, "initial_rate": 25}
    tables = {name: {k: known(v) for k, v in cell.items()} for name, cell in cells.items()}
    tables["E"] |= {"adaptation_jump": [known(0.8), known(0.2)]}
    tables["E"] |= {"adaptation_tau": [known(0.01), known(0.06)]}
    coupling = {"E": {"E": known(6), "I": known(-12)}, "I": {"E": known(10), "I": known(-8)}}
    gains = {"E": known(2.5), "I": known(1)}
    return lp.Network(
        tables,
        coupling,
        shared_inputs={"x": {"tau": known(0.04), "ceiling": known(1), "gain": gains}},
        stimuli={"s": {"times": [0.05, 0.1], "values": [1, 0], "gain": {"E": known(3)}}},
    )


def path_score(problem, estimate, run, tape, start, memory):
    """What the compiled pass differentiates, by autograd along the taped paths from `start`."""
    transform, (edges, *_), segment = problem.transform, run.course.schedule, problem.batches[0][0]
    point, effects = (torch.tensor(part, requires_grad=True) for part in estimate)
    circuit = transform.circuit(point).repeated(PARTICLES)
    columns = torch.tensor(transform.offsets(np.eye(len(effects))))
    offsets = torch.tensordot(effects, columns, 1).expand(PARTICLES, -1, -1)
    age_bins = problem.observations.age_bins(transform.circuit(estimate.point))
    equation = PopulationEquation(circuit, STEP, age_bins, FIT_POINTS)
    scheme, home = equation.scheme, torch.tensor(transform.population)
    neurons = Neurons(scheme, home, build_membranes(circuit, STEP, transform.population, offsets))

    def by_particle(array):
        return torch.tensor(array, dtype=torch.float64).movedim(-1, 1).flatten(0, 1)

    held = [by_particle(part) for part in start]
    state = MesoState(
        *held[0].unbind(2), held[6], held[6][..., 0], held[1], Synapses(held[2], held[3])
    )
    rates = torch.tensor(problem.observations.rates * STEP).expand(PARTICLES, -1)
    units = neurons.start(torch.full(rates.shape, 2**40), rates)._replace(voltage=held[5])
    inputs, level, traces = held[4], held[9], units.traces
    counts, levels = by_particle(tape.counts), by_particle(tape.inputs)
    drift, past, objective = 0 * level, torch.zeros(PARTICLES), 0
    pulls = score.pull_of(run.model, problem.observations.rates * STEP)
    falls, easing = (torch.tensor(part).double() for part in pulls[1:])
    raised = torch.zeros(PARTICLES, 2).double()
    is_held = torch.tensor(run.course.given[0, 0, 0, :, 0] >= 0)
    steady = circuit.initial_rate.nan_to_num(1)[:, equation.population] * equation.groups.size
    for window, (first, last) in enumerate(pairwise(edges)):
        seen = guided = torch.zeros(PARTICLES)
        for now in range(first, last):
            row, (decay, kick) = now - edges[0], (scheme.input_decay, scheme.input_kick)
            innovation = ((levels[:, row, 1] - decay * levels[:, row, 0]) / kick).detach()
            fall = raised @ falls.T
            inputs = decay * inputs + kick * innovation - fall
            past = past + (fall * innovation / kick.detach()).sum(1)
            guided = guided + (fall * (decay * levels[:, row, 2] / kick**2).detach()).sum(1)
            signal = torch.tensor(run.course.stimulus[row], dtype=torch.float64)
            drive = gather_drive(scheme, state.synapses, inputs, signal)
            state, expected = equation.expect(state, drive, now)
            chance = expected @ equation.members / scheme.size
            raised = (chance - chance.detach()) / (1 + easing * chance.detach())
            drawn, mean = counts[:, row, 0], expected.detach()
            pull, is_free = pulls.counts * drift / (level + FEW), ~is_held | (now >= 0)
            shift = (expected - mean) * (drawn + mean + FEWER) / (2 * mean + FEWER) - pull * mean
            unfired = (1 - mean / equation.groups.size.detach()).clamp(min=0.05)
            past = past + (is_free * pull * (drawn - mean) / unfired).sum(1)
            drift = drift + is_free * STEP / LEVEL_TIME * (shift - drift)
            level = level + STEP / LEVEL_TIME * (mean - level)
            born = torch.where(is_free, drawn + shift, drawn * steady / steady.detach())
            state = equation.renew(state, born, now)

            units, exponent, exposure = neurons.integrate(units, drive)
            fired = torch.tensor([now in segment.train(u) for u in range(len(home))])[None]
            waiting = joint.before_first_spike(exponent, chance[:, home], neurons.membranes)
            exponent = torch.where(units.age > 2**40, waiting, exponent)
            terms = joint.score_units(fired, exponent, exposure)
            seen = seen + terms.sum(1) * (now >= 0)
            units = neurons.fire(units, fired) if now >= 0 else units._replace(traces=traces)
        before = by_particle(tape.weights)[:, first - edges[0]]
        after = by_particle(run.record.weights[window])
        if first >= 0:
            before = before / before.sum()
            objective = objective + after @ seen + (after - before) @ past + before @ guided
        parents = torch.tensor(run.record.parents[window], dtype=torch.int64)
        synapses = Synapses(*(part[parents] for part in state.synapses))
        state = MesoState(*(part[parents] for part in state[:-1]), synapses)
        units = units._replace(voltage=units.voltage[parents])
        inputs, drift, level = inputs[parents], drift[parents], level[parents]
        raised, past = raised[parents], memory * (past + seen)[parents]
    return torch.cat(torch.autograd.grad(objective, [point, effects])).numpy()


def test_the_compiled_score_is_autograds_of_the_readable_equation():
    recording = lp.simulate(everything(), 0.3, observe=5, seed=1).recording
    homes = np.repeat([0, 1], 5)
    problem = Problem(Transform(everything(around), homes), recording, STEP)
    transform, random = problem.transform, np.random.default_rng(0)
    estimate = Estimate(
        random.uniform(0.35, 0.55, transform.dimension),
        random.normal(0, 0.1, transform.is_effect.sum()),
    )
    (segment,) = segments = problem.batches[0]

    def new_filter():
        return problem.particle_filter(estimate, PARTICLES, np.random.default_rng(1))

    # The start's own slopes are differences, which the next test covers. Units' traces stay in.
    jacobian = score.jacobian_of(transform, estimate, problem.observations)
    jacobian = jacobian._replace(
        start=[*(0 * part for part in jacobian.start[:7]), jacobian.start[7]]
    )
    compiled = score.score_segments(new_filter(), segments, jacobian).slopes
    assert len(compiled) > 2 * score.CHANNELS

    particles = new_filter()
    edges = np.append(particles.prelude, particles.edges([segment.steps]))
    run = particles.prepare(segment, schedule_of(edges))
    start = layout.copy_state(run.particles.state)
    tape = layout.new_tape(run.model, 2, np.ptp(edges))
    tape.origin[0] = edges[0]
    filter_windows(*run[:3], 0, len(edges) - 1, run.record, tape)
    assert (run.record.parents != np.arange(PARTICLES)).any(1).sum() > 3

    exact = path_score(problem, estimate, run, tape, start, particles.memory)
    # The scatter of the units' thresholds is in the prior alone.
    compiled, exact = (np.delete(part, transform.count, -1) for part in (compiled, exact))
    sd = np.linalg.norm(compiled, axis=0)
    errors = dict(zip([*transform.names, *range(99)], (compiled.sum(0) - exact) / sd, strict=False))
    assert {name: error for name, error in errors.items() if not abs(error) < 0.01} == {}


def test_the_score_agrees_with_differences_of_the_likelihood():
    trials, free = 10, {"low": -20, "high": 20}
    cell = {"size": 300, "tau_mem": 0.01, "resting_potential": 8, "threshold": free}
    network = lp.Network(
        {"E": {**cell, "tau_syn": 0.004, "initial_rate": {"low": 0, "high": 60}}},
        {"E": {"E": free}},
        shared_inputs={"x": {"tau": {"low": 0.001, "high": 1}, "gain": {"E": free}}},
    )
    names = ["E.threshold", "E.initial_rate", "E.coupling.E", "x.tau", "E.gain.x"]
    order = [names.index(name) for name in network.unknowns]
    true = dict(zip(names, (2.0, 20, -8.0, 0.01, 3.0), strict=True))
    recording = lp.simulate(network.fix(true), 0.04, observe=8, trials=trials).recording
    transform = Transform(network, np.zeros(8, int))
    values = np.array([2.3, 25, -6.0, 0.015, 2.5])[order]
    moves = np.diag([0.15, 4, 1.5, 0.003, 0.3])
    unforgetting = Settings(memory_seconds=(1e6, 1e6))  # forgetting holds only on average
    problem = Problem(transform, recording, 0.002, settings=unforgetting)
    segments, at = problem.observations.segments, Estimate(transform.point(values), np.zeros(8))
    runs = problem.scores(at, segments, 12_000, np.random.default_rng(2).spawn(2))
    # Trials are short, because the error of either estimate grows with their length.
    scores = (
        np.mean([run.slopes for run in runs], 0).reshape(trials, -1, transform.dimension + 8).sum(1)
    )

    def likelihoods(point):
        each = problem.particle_filter(at._replace(point=point), 60_000, np.random.default_rng(1))
        return [each.log_likelihood([segment]) for segment in segments]

    for move in moves[:, order]:
        ends = [transform.point(values - move), transform.point(values + move)]
        differences = np.diff(in_threads(likelihoods, ends), axis=0)[0]
        slopes = scores[:, : transform.dimension] @ (ends[1] - ends[0])
        assert np.linalg.norm(slopes - differences) < 0.1 * np.linalg.norm(differences)
