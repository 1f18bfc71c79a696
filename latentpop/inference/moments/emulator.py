"""Small neural networks that learn how the statistics of a circuit are distributed.

They are trained on the circuits simulated so far, and then stand in for the likelihood of the
recorded statistics (Papamakarios, Sterratt and Murray 2019). For a place in the prior's cube, each
network gives every statistic a centre and a scale. The scale takes in the noise of a simulation,
its sample of units and the network's own error. The networks' disagreement is added to it.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from latentpop.inference.moments.settings import Settings


class Emulator:
    """An emulator predicts so many `statistics` from so many `inputs`, each between 0 and 1."""

    def __init__(
        self, inputs: int, statistics: int, settings: Settings, random: np.random.Generator
    ) -> None:
        self._networks, self._batch = settings.networks, settings.batch
        self._biases, self._weights = [], []
        for before, after in pairwise((inputs, *settings.layers, 2 * statistics)):
            weights = random.normal(0, before**-0.5, (self._networks, before, after))
            self._weights.append(torch.tensor(weights, dtype=torch.float32))
            self._biases.append(torch.zeros(self._networks, 1, after, dtype=torch.float32))
        self._weights[-1] *= 0.1

    def _outputs(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return each network's centres and scales (networks, sets, statistics) for its inputs."""
        least_scale = 0.01  # no statistic is taken to be surer than this
        first, *middle, last = zip(self._biases, self._weights, strict=True)
        hidden = silu(torch.baddbmm(first[0], (inputs - 0.5) * 12**0.5, first[1]))
        for bias, weights in middle:
            hidden = hidden + silu(torch.baddbmm(bias, hidden, weights))
        centre, log_scale = torch.baddbmm(last[0], hidden, last[1]).chunk(2, -1)
        return centre, log_scale.clamp(max=2).exp() + least_scale

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the centres and the scales (sets, statistics), for `inputs` (sets, inputs)."""
        centres, scales = self._outputs(torch.tensor(inputs).float().expand(self._networks, -1, -1))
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
        """Take `steps` of Adam up the weighted log density of these simulations.

        The density is Student's t, since a circuit near a transition sometimes does something else
        altogether.
        """
        freedom, learning_rate, warm_up = 4, 0.01, 20
        parameters = [part.requires_grad_() for part in (*self._biases, *self._weights)]
        optimiser = torch.optim.AdamW(parameters, betas=(0.9, 0.98), weight_decay=0.1, fused=True)
        given, found = torch.tensor(inputs).float(), torch.tensor(statistics).float()
        shape = (steps, self._networks, self._batch)
        batches = torch.tensor(random.choice(len(inputs), shape, p=weights / weights.sum()))
        for step, rows in enumerate(batches):
            pace = min((step + 1) / warm_up, 1 - step / steps)
            optimiser.param_groups[0]["lr"] = learning_rate * pace
            optimiser.zero_grad()
            centre, scale = self._outputs(given[rows])
            squares = ((found[rows] - centre) / scale) ** 2
            ((freedom + 1) / 2 * torch.log1p(squares / freedom) + scale.log()).mean().backward()
            optimiser.step()
        for part in parameters:
            part.requires_grad_(False)
