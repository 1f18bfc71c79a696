"""A circuit at the one point that Baum-Viterbi found."""

from dataclasses import dataclass

from latentpop.inference.fitted import Wording
from latentpop.inference.particles.fitted import FittedByParticles


@dataclass(frozen=True, eq=False)
class FittedPoint(FittedByParticles):
    """This is a circuit with a single draw, which a particle filter applies to other spikes."""

    name = "baum-viterbi"
    wording = Wording(
        model="A circuit",
        method="Baum-Viterbi",
        objective="The objective is the joint probability of the spikes and the activity.",
    )
