"""What E-steps have learnt about the likelihood, and the M-step that maximises it.

An E-step leaves a site: a quadratic in the point and the units' offsets. The likelihood of a
strongly coupled circuit is a narrow, curved ridge, on which a quadratic soon fails. So a site is a
quadratic in straightened coordinates, along which the circuit's response to a reference activity
changes linearly. Sites taken at different points can then be added, and steps can be long.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag, eigh

from latentpop.inference.particles.problem import Estimate
from latentpop.inference.particles.replay import Replay
from latentpop.inference.problem.transform import Space
from latentpop.simulation.ladder import Ladder

#: The precision of a uniform prior on the unit interval.
PRIOR_PRECISION = 12.0
#: In prior sds. Only a quadratic taken far beyond its reach asks for a larger offset.
FARTHEST_OFFSET = 8.0
#: Only directions that the response fixes to better than this share of the range are straightened.
_STIFF = 0.02
#: A point is on the ridge once its response is right to this many sds of counting noise.
_PLACED = 1.0


class Bend(NamedTuple):
    """The response at a point, in units of its counting noise."""

    point: np.ndarray  # (dimension,)
    response: np.ndarray  # (features,)
    slopes: np.ndarray  # (features, dimension)

    def projection(self) -> np.ndarray:
        """The move (dimension, features) that best mimics a change in the response."""
        stiffness = self.slopes.T @ self.slopes + np.eye(len(self.point)) / _STIFF**2
        return np.linalg.solve(stiffness, self.slopes.T)

    def reach(self, other: "Bend") -> tuple[np.ndarray, np.ndarray]:
        """Where `other` lies in this point's straightened coordinates, and the Jacobian there."""
        move, projection = other.point - self.point, self.projection()
        curved = other.response - self.response - self.slopes @ move
        return move + projection @ curved, np.eye(len(move)) + projection @ (
            other.slopes - self.slopes
        )


class Ridge:
    """The response to one reference activity. Without a replay, coordinates stay as they are."""

    def __init__(
        self,
        replay: Replay | None = None,
        ladder: Ladder | None = None,
        size: np.ndarray | None = None,
    ) -> None:
        self._replay, self._ladder = replay, ladder
        if replay is not None and size is not None:
            self._scale = size / np.sqrt(replay.given * size + 1)

    @property
    def is_straight(self) -> bool:
        return self._replay is None

    def place(self, origin: Bend, straight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points whose straightened coordinates about `origin` are `straight`, by Broyden.

        Also returns what is left of each one's error, (points, dimension).
        """
        if self._replay is None or self._ladder is None:
            return straight, np.zeros_like(straight)
        replay, ladder, projection = self._replay, self._ladder, origin.projection()

        def error(points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            response = (replay.run(points, ladder).chance * self._scale).reshape(len(points), -1)
            curved = response - origin.response - (points - origin.point) @ origin.slopes.T
            return points + curved @ projection.T - wanted

        def size(errors: np.ndarray) -> np.ndarray:
            return np.linalg.norm(errors @ origin.slopes.T, axis=1)

        points, errors = straight.copy(), error(straight, straight)
        inverse = np.tile(np.eye(straight.shape[1]), (len(straight), 1, 1))
        for _ in range(12):
            (rows,) = np.nonzero(size(errors) > _PLACED)
            if not len(rows):
                break
            move = -np.einsum("nij,nj->ni", inverse[rows], errors[rows])
            move *= np.minimum(1, 0.15 / (np.linalg.norm(move, axis=1, keepdims=True) + 1e-12))
            moved = np.clip(points[rows] + move, 1e-3, 1 - 1e-3)
            fresh, move = error(moved, straight[rows]), moved - points[rows]
            mapped = np.einsum("nij,nj->ni", inverse[rows], fresh - errors[rows])
            row = np.einsum("ni,nij->nj", move, inverse[rows])
            overlap = np.maximum((move * mapped).sum(1), 0.1 * (move**2).sum(1) + 1e-18)
            inverse[rows] += (move - mapped)[:, :, None] * (row / overlap[:, None])[:, None]
            points[rows], errors[rows] = moved, fresh
            # The update runs away for a point that a bound holds still.
            inverse[abs(inverse).max((1, 2)) > 1e3] = np.eye(straight.shape[1])
        return points, errors

    def bend(self, point: np.ndarray) -> Bend:
        if self._replay is None or self._ladder is None:
            return Bend(point, np.zeros(0), np.zeros((0, len(point))))
        chance = self._replay.respond(point, self._ladder).chance * self._scale
        response, *slopes = chance.reshape(len(chance), -1)
        slopes += [np.zeros_like(response)] * (len(point) - len(slopes))
        return Bend(point, response, np.transpose(slopes))


class Site(NamedTuple):
    """Axes are the point's coordinates, then the units' own offsets."""

    bend: Bend
    own: np.ndarray
    gradient: np.ndarray
    information: np.ndarray  # includes the filter's noise, which makes steps cautious
    noise: np.ndarray  # that noise's share of it
    visits: float = 1.0  # E-steps whose gradients were averaged, for each batch
    overflows: int = 0  # terms in which a twin overflowed, in an E-step's own site

    def moved_to(self, bend: Bend, own: np.ndarray) -> "Site":
        """The same quadratic, expanded about another estimate."""
        distance, jacobian = self.bend.reach(bend)
        gradient = self.gradient - self.information @ np.append(distance, own - self.own)
        if not len(bend.response):
            return Site(bend, own, gradient, self.information, self.noise, self.visits)
        jacobian = block_diag(jacobian, np.eye(len(own)))
        information, noise = (
            jacobian.T @ part @ jacobian for part in (self.information, self.noise)
        )
        return Site(bend, own, jacobian.T @ gradient, information, noise, self.visits)


def pool(batches: Sequence[Sequence[Site]], bend: Bend, own: np.ndarray) -> Site:
    """Average the sites of each batch of data, and add the batches."""
    size, visited = len(bend.point) + len(own), [sites for sites in batches if sites]
    gradient, information, noise = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    for sites in visited:
        for site in sites:
            moved = site.moved_to(bend, own)
            gradient += moved.gradient / len(sites)
            information += moved.information / len(sites)
            noise += moved.noise / len(sites)
    visits = len(visited) / sum(1 / len(sites) for sites in visited)
    return Site(bend, own, gradient, information, noise, visits)


def allow_for_noise(site: Site) -> Site:
    """The likelihood that a noisy site implies.

    The filters' noise inflated the information, so it is taken out. It also displaced the peak, so
    the variance of that displacement is added.
    """
    information = site.information + 1e-3 * PRIOR_PRECISION * np.eye(len(site.gradient))
    shares, axes = eigh(site.noise, information)
    # A share above 1 is an error of measurement, in which as much signal may hide.
    back, signal = information @ axes, abs(1 - shares.clip(0, 1.2)).clip(0.02)
    trust = signal / (signal + (1 - signal) / site.visits)
    return site._replace(
        gradient=back @ (trust * (site.gradient @ axes)),
        information=back * (trust * signal) @ back.T,
    )


class Marginal(NamedTuple):
    """The log posterior of the point, with the units' offsets integrated out."""

    gradient: np.ndarray  # (dimension,)
    precision: np.ndarray  # (dimension, dimension)
    own: np.ndarray  # (own,) the offsets' posterior mean at this point


def marginalise(site: Site, space: Space) -> Marginal:
    """Add the priors to a site. The bounds enter as log(x (1 - x)), as on a logit scale."""
    point, split = site.bend.point, len(site.bend.point)
    nudged = torch.tensor(
        point + 1e-5 * np.vstack([np.zeros(split), np.eye(split), -np.eye(split)])
    )
    sds, priors = space.offset_sd(nudged).numpy(), space.log_prior(nudged).numpy()
    sd, sd_slopes = sds[0], (sds[1 : split + 1] - sds[0]) / 1e-5
    above, below = np.diag(priors[1 : split + 1]), np.diag(priors[split + 1 :])

    cross, own_block = site.information[:split, split:], site.information[split:, split:]
    covariance = np.linalg.inv(own_block + np.diag(sd**-2))
    own = covariance @ (site.gradient[split:] + own_block @ site.own)
    own = own.clip(-FARTHEST_OFFSET * sd, FARTHEST_OFFSET * sd)
    gradient = site.gradient[:split] - cross @ (own - site.own)
    precision = site.information[:split, :split] - cross @ covariance @ cross.T

    gradient += sd_slopes @ ((own**2 + np.diag(covariance)) / sd**3 - 1 / sd)
    marginal_precision = np.diag(sd**-2) - covariance / np.outer(sd, sd) ** 2
    precision += 2 * (sd_slopes * sd) @ marginal_precision**2 @ (sd_slopes * sd).T

    gradient += (above - below) / 2e-5 + 1 / point - 1 / (1 - point)
    prior_curvature = np.maximum((2 * priors[0] - above - below) / 1e-10, 0)
    precision += np.diag(prior_curvature + point**-2 + (1 - point) ** -2)
    return Marginal(gradient, precision, own)


def maximise(
    batches: Sequence[Sequence[Site]], start: Site, space: Space, ridge: Ridge, radius: float
) -> Site:
    """The M-step: the pooled site at the posterior's mode, at most `radius` from `start`."""
    origin = start.bend.point
    bend, own, damping = start.bend, start.own, 0.0
    for turn in range(12):
        marginal = marginalise(pool(batches, bend, own), space)
        own, away = marginal.own, bend.point - origin
        # The damping that holds the whole move within the radius; each turn may only raise it.
        while True:
            precision = marginal.precision + damping * np.eye(len(origin))
            move = np.linalg.solve(precision, marginal.gradient - damping * away)
            if np.linalg.norm(away + move) <= radius * (1.3 if turn else 1) or damping > 1e10:
                break
            damping = 2 * damping + 1
        if move @ precision @ move < 0.02:
            break
        room = np.where(move > 0, 1 - bend.point, bend.point) / np.maximum(abs(move), 1e-12)
        bend = ridge.bend(bend.point + move * min(1, 0.7 * room.min(), 0.8 ** max(turn - 5, 0)))
    site = pool(batches, bend, own)
    return site.moved_to(bend, marginalise(site, space).own)


def estimate_of(site: Site) -> Estimate:
    return Estimate(site.bend.point, site.own)
