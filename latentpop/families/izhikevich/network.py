"""The neurons, by forward Euler steps: a reset on the time grid makes any scheme first order."""

import math

import numpy as np
import torch

from latentpop.families.family import Outcome, Run
from latentpop.families.izhikevich.model import IzhikevichParameters
from latentpop.families.recorder import Recorder
from latentpop.families.stepping import check_rate, levels, segments


def follow(
    family: IzhikevichParameters, run: Run, numbers: np.ndarray, synapse: np.ndarray | None = None
) -> Outcome:
    """Follow the neurons with these `numbers`, under their own s or a given `synapse` (steps,)."""
    step, size = run.step, len(numbers)
    varied = family.quantile(levels(family.size))
    current, conductance, w_jump = torch.from_numpy(family.neuron_values(varied[numbers]))
    low, high = family.start_range
    v = torch.from_numpy(run.random("start").uniform(low, high, family.size)[numbers])
    w, s = torch.full_like(v, family.w_start), family.s_start
    # Constants are tensors because torch would wrap a float anew in every operation.
    alpha, reversal, v_peak, w_decay = v.new_tensor(
        [family.alpha, family.reversal, family.v_peak, 1 - step / family.tau_w]
    )
    noise, recorder = run.noise("potentials", size), Recorder(run)
    states = np.empty((3, run.bins))

    for steps in segments(run):
        spikes, lowest, highest = 0, float(v.min()), s
        for index in steps:
            if synapse is not None:
                s = synapse[index]
            highest = max(highest, s)
            if index % run.steps_per_bin == 0:
                states[:, index // run.steps_per_bin] = float(v.mean()), float(w.mean()), s
            flow = _intrinsic(family, v, alpha).sub_(w).add_(current)
            flow.addcmul_(conductance, reversal - v, value=s)
            w.mul_(w_decay)
            if family.b:
                drive = v.clamp(min=0).pow_(3) if family.cubic_adaptation else v
                w.add_(drive, alpha=family.b * step / family.tau_w)
            v.add_(flow, alpha=step)
            if family.noise:
                v.add_(next(noise), alpha=family.noise * math.sqrt(step))
            if family.reflecting:
                v.sub_((v - family.v_reset).clamp_(max=0), alpha=2)
            s *= 1 - step / family.tau_syn
            reached = v >= v_peak
            fired = numbers[reached.numpy()]
            if len(fired):
                v.masked_fill_(reached, family.v_reset)
                w.addcmul_(w_jump, reached)
                s += family.s_jump * len(fired) / size
                spikes += len(fired)
                recorder.add(index, fired)
        _check_step(family, run, steps.stop * step, lowest, highest * float(conductance.max()))
        run.check_finite(steps.stop * step, "the potentials", v, w)
        check_rate(run, steps, spikes / (size * len(steps) * step))
    return Outcome(
        recorder.rates(),
        recorder.spikes(),
        neurons={family.varying: varied} if family.heterogeneous else {},
        states=dict(zip("vws", states, strict=True)),
        final={"v": v, "w": w},
    )


def _intrinsic(family: IzhikevichParameters, v: torch.Tensor, alpha: torch.Tensor) -> torch.Tensor:
    """Return F(v), as a new tensor."""
    if family.neuron == "adex":
        return v.exp().sub_(v)  # v is below v_peak, which is limited
    if family.neuron == "quartic":
        return v.square().square_().sub_(v, alpha=2 / family.tau_w)
    flow = (v - alpha).mul_(v)
    return flow if family.slow_factor == 1 else flow.where(v > alpha, flow * family.slow_factor)


def _check_step(
    family: IzhikevichParameters, run: Run, time: float, lowest: float, shunt: float
) -> None:
    """Refuse a step that would overshoot where the flow pulls hardest: at the lowest potential."""
    v = torch.tensor([0, 1e-6], dtype=torch.float64) + min(lowest, family.v_reset)
    pull = shunt - float(_intrinsic(family, v, v.new_tensor(family.alpha)).diff()) / 1e-6
    if pull > 0:
        run.check_step(time, 1 / pull, "the leak and the synaptic conductance")
