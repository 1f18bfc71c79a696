"""A low-rank network of Poisson neurons of which no two are alike (Schmutz, Brea and Gerstner).

Time is in seconds. With standard normal patterns xi (neurons, patterns) and spike trains s,

    tau dh/dt = -h + J s + input,    J = xi (phi(xi) - a)' / (c N) with no diagonal,

where neurons fire at phi(h), and a and c are the mean and variance of phi of a standard normal.
White noise along the patterns drives half of the neurons. The limit puts phi(h) in place of s.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from latentpop.errors import InputError
from latentpop.families.family import Family, Outcome, Presets, Run
from latentpop.families.fields import Count, Limit, NonNegative, Positive
from latentpop.families.recorder import Recorder
from latentpop.support.memory import check_memory

_HERMITE_TERMS = 60


@dataclass(frozen=True, kw_only=True)
class Disordered(Family):
    """Every neuron has its own tuning to a few latent signals.

    Attributes:
        patterns: p, the rank of the coupling and the number of latent signals.
        tau: the membrane's time constant. The highest rate is 1 / tau.
        threshold: the potential at half of that rate.
        noise: sigma, the size of the white input, in root seconds.
        equation: the population level. "rate-network" has as many units as the network;
            "fixed-rank" is its limit for infinitely many, and has p variables.
    """

    name = "disordered"
    presets: ClassVar[Presets] = {
        "test-size": {"size": 20000, "patterns": 20},
        "full-size": {"size": 1000000, "patterns": 100},
    }

    size: Count = 5000
    patterns: Count = 5
    tau: Positive = 0.01
    threshold: Annotated[float, Limit("from -5 to 5", lambda value: abs(value) <= 5)] = 2.0
    noise: NonNegative = 0.5
    equation: Literal["rate-network", "fixed-rank"] = "rate-network"

    def check(self) -> None:
        if self.size < 2:
            raise InputError("size must be 2 or more, for a driven and an undriven neuron.")

    @property
    def populations(self) -> dict[str, int]:
        return {"driven": self.size // 2, "undriven": self.size - self.size // 2}

    def default_step(self, level: str) -> float:
        return self.tau / 10

    def memory(self, level: str) -> float:
        return self.size * (24.0 * self.patterns + 100)

    def simulate_neurons(self, run: Run) -> Outcome:
        return _Trial(self, run).follow_network(spiking=True)

    def solve_population(self, run: Run) -> Outcome:
        trial = _Trial(self, run)
        if self.equation == "fixed-rank":
            return trial.follow_latents()
        return trial.follow_network(spiking=False)

    def potential_sds(self) -> dict[str, float]:
        """Return each population's SD of the potentials, in the limit of many patterns."""
        variance = self.noise**2 / (2 * self.tau)
        if not variance:
            return dict.fromkeys(self.populations, 0.0)
        gain = _Averages(self).gain

        def sds(leak: float) -> tuple[float, float]:
            def undriven(driven: float) -> float:
                return gain(driven) / 2 * math.sqrt(variance / (leak * (1 + leak)))

            def surplus(driven: float) -> float:
                total = undriven(driven) ** 2 + variance * (1 + gain(driven) / (1 + leak))
                return math.sqrt(total) - driven

            driven = brentq(surplus, 0, 1e9 * math.sqrt(variance))
            return driven, undriven(driven)

        leak = brentq(lambda leak: 1 - sum(map(gain, sds(leak))) / 2 - leak, 1e-14, 1, xtol=1e-16)
        return dict(zip(self.populations, sds(leak), strict=True))


def _rate(family: Disordered, potential: Tensor) -> Tensor:
    """Return phi(h) = (tanh(h - threshold) + 1) / (2 tau), in Hz."""
    return (potential - family.threshold).mul_(2).sigmoid_().div_(family.tau)


class _Averages:
    """Expectations over standard normals Z. `mean` and `variance` are a and c."""

    def __init__(self, family: Disordered) -> None:
        self._family = family
        self._nodes = nodes = torch.linspace(-9, 9, 901, dtype=torch.float64)
        self._weights = torch.softmax(-(nodes**2) / 2, 0)
        self._rates = _rate(family, nodes)
        self.mean = float(self._weights @ self._rates)
        self.variance = float(self._weights @ (self._rates - self.mean) ** 2)
        hermite = [torch.ones_like(nodes), nodes]  # orthonormal
        for order in range(1, _HERMITE_TERMS):
            hermite.append((nodes * hermite[-1] - order**0.5 * hermite[-2]) / (order + 1) ** 0.5)
        self._projection = (torch.stack(hermite) * self._weights).T
        self._readout = (self._rates @ self._projection)[1:] / self.variance

    def gain(self, sd: float) -> float:
        """Return G(s) = E phi'(Z) E phi'(s Z) / c, with E phi'(s Z) = E Z phi(s Z) / s."""
        sd = max(sd, 1e-5)
        slope = _rate(self._family, sd * self._nodes) @ self._projection[:, 1] / sd
        return float(self._readout[0] * slope)

    def respond(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean rates (rows,) and feedback M (rows, p) for potentials xi . `latents`.

        M_mu = E (phi(xi_mu) - a) phi(xi . v) / c is an average over two normals with correlation
        v_mu / |v|, and so a power series in it whose terms are products of Hermite coefficients.
        """
        length = latents.norm(dim=1, keepdim=True)
        coefficients = _rate(self._family, length * self._nodes) @ self._projection
        correlation = latents / length.clamp(min=1e-300)
        powers = correlation[:, :, None].expand(-1, -1, _HERMITE_TERMS).cumprod(2)
        terms = coefficients[:, 1:] * self._readout
        return coefficients[:, 0], (powers @ terms[:, :, None])[:, :, 0]


class _Trial:
    """The patterns, the input path and the records that all three levels share."""

    def __init__(self, family: Disordered, run: Run) -> None:
        run.check_step(0, family.tau / 2, "tau")
        check_memory(
            8.0 * run.bins * (len(run.observed) + family.patterns),
            f"Keeping {len(run.observed)} potentials in {run.bins} bins",
            "Observe fewer neurons, or use wider bins.",
        )
        self._family, self._run, self._averages = family, run, _Averages(family)
        shape = (family.size, family.patterns)
        self._patterns = torch.from_numpy(run.random("patterns", fixed=True).standard_normal(shape))
        self._sizes = list(family.populations.values())
        self._kept = math.exp(-run.step / family.tau)
        size = family.noise * math.sqrt((1 - self._kept**2) / (2 * family.tau * family.patterns))
        self._kicks = (size * draw for draw in run.noise("input", family.patterns))
        self._observed = torch.from_numpy(run.observed)
        self._random, self._recorder = run.random("spikes"), Recorder(run)
        self._rates = self._patterns.new_zeros(run.steps, 2)
        self._sds = self._patterns.new_zeros(run.bins, 2)
        self._potentials = self._patterns.new_zeros(run.bins, len(run.observed))
        self._signals = self._patterns.new_zeros(run.bins, family.patterns)

    def follow_network(self, spiking: bool) -> Outcome:
        """Run the spiking network or the rate network. J is applied through its two factors."""
        family, run, patterns, kept = self._family, self._run, self._patterns, self._kept
        readout = _rate(family, patterns).sub_(self._averages.mean)
        readout *= (1 - kept) / (self._averages.variance * family.size)
        diagonal = torch.einsum("np,np->n", patterns, readout)
        potential, signal = patterns.new_zeros(family.size), patterns.new_zeros(family.patterns)
        driven, undriven = potential.split(self._sizes)
        driven_patterns, undriven_patterns = patterns.split(self._sizes)
        sources = torch.arange(family.size) if spiking else self._observed
        for step in range(run.steps):
            if step % run.steps_per_bin == 0:
                sds = torch.stack([half.square().mean().sqrt() for half in (driven, undriven)])
                self._note(step, potential[self._observed], sds, signal)
            fired = self._fire(step, sources, lambda chosen: potential[sources[chosen]])
            if spiking:
                feedback = readout[fired].sum(0) / run.step
                potential.mul_(kept).index_add_(0, fired, diagonal[fired], alpha=-1 / run.step)
            else:
                rates = _rate(family, potential)
                self._rates[step] = torch.stack([half.mean() for half in rates.split(self._sizes)])
                feedback = rates @ readout
                potential.mul_(kept).addcmul_(diagonal, rates, value=-1)
            kick = next(self._kicks)
            driven.addmv_(driven_patterns, feedback + kick)
            undriven.addmv_(undriven_patterns, feedback)
            signal = kick.add_(signal, alpha=kept)
        return self._outcome(self._recorder.rates() if spiking else self._rates.numpy())

    def follow_latents(self) -> Outcome:
        """Solve the fixed-rank equation. Row 0 of `latents` is k + z, and row 1 is k."""
        run, tuning = self._run, self._patterns[self._observed]
        homes = (self._observed >= self._sizes[0]).long()
        shares = tuning.new_tensor(self._sizes) / self._family.size
        latents = tuning.new_zeros(2, self._family.patterns)

        def potentials(chosen: Tensor | slice) -> Tensor:
            return (tuning[chosen] * latents[homes[chosen]]).sum(1)

        for step in range(run.steps):
            if step % run.steps_per_bin == 0:
                self._note(step, potentials(slice(None)), latents.norm(dim=1), -latents.diff(dim=0))
            self._fire(step, self._observed, potentials)
            self._rates[step], feedback = self._averages.respond(latents)
            latents.lerp_(shares @ feedback, 1 - self._kept)
            latents[0].add_(next(self._kicks))
        return self._outcome(self._rates.numpy())

    def _fire(self, step: int, sources: Tensor, potentials: Callable[[Tensor], Tensor]) -> Tensor:
        """Draw and record a step's Poisson spikes of the neurons `sources`, and return who fired.

        Candidates come at the highest rate and are thinned, so only their potentials are needed.
        """
        family, random, length = self._family, self._random, self._run.step
        count = random.poisson(len(sources) * length / family.tau)
        if not count:
            return sources[:0]
        chosen = torch.from_numpy(random.integers(len(sources), size=count))
        luck = torch.from_numpy(random.uniform(0, 1 / family.tau, count))
        fired = sources[chosen[luck < _rate(family, potentials(chosen))]]
        self._recorder.add_events((step + random.random(len(fired))) * length, fired)
        return fired

    def _note(self, step: int, potentials: Tensor, sds: Tensor, signal: Tensor) -> None:
        row = step // self._run.steps_per_bin
        self._potentials[row], self._sds[row], self._signals[row] = potentials, sds, signal

    def _outcome(self, rates: np.ndarray) -> Outcome:
        return Outcome(
            rates,
            self._recorder.spikes(),
            neurons={f"pattern{index + 1}": row for index, row in enumerate(self._patterns.T)},
            states={"driven_sd": self._sds[:, 0], "undriven_sd": self._sds[:, 1]},
            final={"unit_potentials": self._potentials, "signals": self._signals},
        )
