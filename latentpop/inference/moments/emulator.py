"""Small neural networks that learn how the statistics of a circuit are distributed.

They are trained on the circuits simulated so far, and then stand in for the likelihood of the
recorded statistics (Papamakarios, Sterratt and Murray 2019). For a place in the prior's cube, each
network gives every statistic a centre and a scale. The scale holds the noise of a simulation and
the sample of units. The networks' disagreement is added to it, and so is their own error.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

#: The networks, and the widths of their hidden layers.
_MEMBERS, _LAYERS = 4, (64, 64, 64)
#: Training takes the errors for Student's t with these degrees of freedom, since a circuit near a
#: transition sometimes does something else altogether.
_FREEDOM = 4
#: No statistic is taken to be surer than this.
_LEAST_SCALE = 0.01
_BATCH, _LEARNING_RATE, _WEIGHT_DECAY, _WARM_UP = 128, 0.01, 0.1, 20


class Emulator:
    """Predicts so many `statistics` from so many `inputs`, each between 0 and 1."""

    def __init__(self, inputs: int, statistics: int, random: np.random.Generator) -> None:
        self._biases, self._weights = [], []
        for before, after in pairwise((inputs, *_LAYERS, 2 * statistics)):
            weights = random.normal(0, before**-0.5, (_MEMBERS, before, after))
            self._weights.append(torch.tensor(weights, dtype=torch.float32))
            self._biases.append(torch.zeros(_MEMBERS, 1, after, dtype=torch.float32))
        self._weights[-1] *= 0.1

    def _outputs(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Each network's centres and scales (members, sets, statistics) for its own inputs."""
        first, *middle, last = zip(self._biases, self._weights, strict=True)
        hidden = silu(torch.baddbmm(first[0], (inputs - 0.5) * 12**0.5, first[1]))
        for bias, weights in middle:
            hidden = hidden + silu(torch.baddbmm(bias, hidden, weights))
        centre, log_scale = torch.baddbmm(last[0], hidden, last[1]).chunk(2, -1)
        return centre, log_scale.clamp(max=2).exp() + _LEAST_SCALE

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres and the scales (sets, statistics), for `inputs` (sets, inputs)."""
        centres, scales = self._outputs(torch.tensor(inputs).float().expand(_MEMBERS, -1, -1))
        centre = centres.mean(0)
        variance = (scales**2 + (centres - centre) ** 2).mean(0)
        return centre.double().numpy(), variance.sqrt().double().numpy()

    @torch.enable_grad()
    def train(
        self,
        inputs: np.ndarray,
        statistics: np.ndarray,
        weights: np.ndarray,
        steps: int,
        random: np.random.Generator,
    ) -> None:
        """Take `steps` of Adam up the weighted log density of these simulations."""
        parameters = [part.requires_grad_() for part in (*self._biases, *self._weights)]
        optimiser = torch.optim.AdamW(
            parameters, betas=(0.9, 0.98), weight_decay=_WEIGHT_DECAY, fused=True
        )
        given, found = torch.tensor(inputs).float(), torch.tensor(statistics).float()
        batches = torch.tensor(
            random.choice(len(inputs), (steps, _MEMBERS, _BATCH), p=weights / weights.sum())
        )
        for step, rows in enumerate(batches):
            pace = min((step + 1) / _WARM_UP, 1 - step / steps)
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * pace
            optimiser.zero_grad()
            centre, scale = self._outputs(given[rows])
            squares = ((found[rows] - centre) / scale) ** 2
            ((_FREEDOM + 1) / 2 * torch.log1p(squares / _FREEDOM) + scale.log()).mean().backward()
            optimiser.step()
        for part in parameters:
            part.requires_grad_(False)
