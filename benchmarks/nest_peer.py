"""Networks in NEST (`pip install ".[benchmark]"`), and the cases that come with its models.

NEST counts in ms, pA and pF. Its hazard is lambda_0 exp((V - V_T_star) / Delta_V).
"""

import math
import os
from typing import Any

import numpy as np
from places import ROOT

import latentpop as lp
from latentpop.model.circuit import build_circuit

DATA = ROOT / "data"
_CAPACITANCE = 250.0  # pF; it cancels


def regression_case() -> lp.Network:
    """The self-inhibiting population of NEST's test of gif_pop_psc_exp."""
    cell = {
        **{"size": 500, "tau_mem": 0.02, "resting_potential": 40, "refractory": 0.004},
        **{"threshold": 10 - 2 * math.log(10), "softness": 2, "tau_syn": 0.002, "delay": 0.001},
        **{"adaptation_jump": 1, "adaptation_tau": 0.5},
    }
    return lp.Network({"I": cell}, {"I": {"I": -25}})


def two_populations() -> lp.Network:
    """The adapting circuit of NEST's example, whose drive rises by 20 mV at 1.5 s.

    NEST starts with neurons that have just fired for the first time. From silence, ours all fire
    within the first few ms.
    """
    cell = {
        **{"tau_mem": 0.02, "resting_potential": 24, "refractory": 0.004, "delay": 0.001},
        **{"threshold": 15 - 2.5 * math.log(10), "softness": 2.5, "initial_rate": 0},
        **{"adaptation_jump": [10, 1], "adaptation_tau": [0.1, 1]},
    }
    return lp.Network(
        {
            "E": {**cell, "size": 800, "tau_syn": 0.003},
            "I": {**cell, "size": 200, "tau_syn": 0.006},
        },
        {"E": {"E": 48, "I": -60}, "I": {"E": 48, "I": -60}},
        stimuli={"step": {"times": [1.5], "values": [20], "gain": {"E": 1, "I": 1}}},
    )


def load_nest() -> Any:
    os.environ.setdefault("PYNEST_QUIET", "1")
    import nest

    nest.verbosity = nest.VerbosityLevel.ERROR
    return nest


class NestCircuit:
    """Independent copies of a network, as gif_pop_psc_exp (meso) or gif_psc_exp (micro) nodes.

    The network has no spread and no shared input. Its excitatory populations share one `tau_syn`,
    and so do its inhibitory ones. NEST holds one circuit at a time, and needs a delay of a step.
    At meso level, `expected` records the counts' means in place of the counts.
    """

    def __init__(
        self,
        network: lp.Network,
        step: float,
        level: str = "meso",
        trials: int = 1,
        threads: int = 1,
        seed: int = 0,
        expected: bool = False,
    ) -> None:
        self._nest = nest = load_nest()
        nest.ResetKernel()
        nest.set(resolution=1000 * step, local_num_threads=threads, rng_seed=seed + 1)
        self._circuit = circuit = build_circuit(network)
        if circuit.varies.any() or circuit.input_tau.numel():
            raise ValueError("NEST's models have no spread and no shared input.")
        self._step, self._trials, self._level = step, trials, level
        self._sizes = circuit.size[0].numpy().astype(int)
        # Population by population, so that NEST deals each one's copies evenly to its threads.
        self._nodes = [self._create(k) for k in range(len(self._sizes))]
        self._recorded = "mean" if expected else "n_events"
        self._connect()
        self._stimulate()
        if level == "meso":
            self._recorders = nest.Create(
                "multimeter",
                len(self._nodes),
                {"record_from": [self._recorded], "interval": 1000 * step},
            )
        else:
            self._recorders = nest.Create("spike_recorder", len(self._nodes))
        for recorder, nodes in zip(self._recorders, self._nodes, strict=True):
            pair = (recorder, nodes) if level == "meso" else (nodes, recorder)
            nest.Connect(*pair, syn_spec={"delay": 1000 * step})

    def run(self, duration: float) -> None:
        # A multimeter gets the last values one step late.
        self._steps = round(duration / self._step)
        self._nest.Simulate((self._steps + 1) * self._nest.resolution)

    def rates(self) -> np.ndarray:
        """The activity (Hz) of the run, (trials, steps, populations)."""
        counts = np.zeros((self._trials, self._steps + 1, len(self._sizes)))
        for k, (recorder, nodes) in enumerate(zip(self._recorders, self._nodes, strict=True)):
            events = recorder.events
            trial = (np.asarray(events["senders"]) - nodes[0].global_id) // self._width(k)
            # An event bears the time at which its step ends.
            row = np.rint(np.asarray(events["times"]) / (1000 * self._step)).astype(int) - 1
            np.add.at(counts[..., k], (trial.astype(int), row), events.get(self._recorded, 1))
        return counts[:, :-1] / (self._step * self._sizes)

    def _width(self, k: int) -> int:
        return 1 if self._level == "meso" else int(self._sizes[k])

    def _value(self, name: str, k: int) -> Any:
        return getattr(self._circuit, name)[0, k].tolist()

    def _create(self, k: int) -> Any:
        tau_mem, weights = 1000 * self._value("tau_mem", k), np.array(self._value("coupling", k))
        values = {
            "C_m": _CAPACITANCE,
            "E_L": 0.0,
            "I_e": self._value("resting_potential", k) * _CAPACITANCE / tau_mem,
            "lambda_0": 1.0,
            "V_T_star": self._value("threshold", k),
            "Delta_V": self._value("softness", k),
            "V_reset": self._value("reset", k),
            "t_ref": 1000 * self._value("refractory", k),
            "q_sfa": self._value("adaptation_jump", k) or [0.0],
            "tau_sfa": [1000 * tau for tau in self._value("adaptation_tau", k)] or [tau_mem],
        }
        for name, sources in (("tau_syn_ex", weights > 0), ("tau_syn_in", weights < 0)):
            if sources.any():
                (values[name],) = {
                    1000 * self._value("tau_syn", j) for j in np.flatnonzero(sources)
                }
        if self._level == "meso":
            model, own = "gif_pop_psc_exp", {"N": int(self._sizes[k]), "tau_m": tau_mem}
        else:
            model, own = "gif_psc_exp", {"g_L": _CAPACITANCE / tau_mem, "V_m": 0.0}
        self._nest.SetDefaults(model, values | own)
        return self._nest.Create(model, self._trials * self._width(k))

    def _connect(self) -> None:
        for (k, j), total in np.ndenumerate(self._circuit.coupling[0].numpy()):
            if not total:
                continue
            synapse = {
                "weight": total
                / self._sizes[j]
                * _CAPACITANCE
                / (1000 * self._value("tau_syn", j)),
                "delay": 1000 * max(self._value("delay", j), self._step),
            }
            for trial in range(self._trials):
                source, target = (
                    self._nodes[i][trial * self._width(i) : (trial + 1) * self._width(i)]
                    for i in (j, k)
                )
                self._nest.Connect(source, target, "all_to_all", synapse)

    def _stimulate(self) -> None:
        for (k, column), gain in np.ndenumerate(self._circuit.stimulus_gain[0].numpy()):
            times, values, _ = self._circuit.stimuli[column].timing
            current = gain * values * _CAPACITANCE / (1000 * self._value("tau_mem", k))
            # A step early, for the current takes a step to arrive.
            early = 1000 * (times - self._step)
            source = self._nest.Create(
                "step_current_generator", 1, {"amplitude_times": early, "amplitude_values": current}
            )
            self._nest.Connect(source, self._nodes[k], syn_spec={"delay": 1000 * self._step})
