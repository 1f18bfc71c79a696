"""Adapting Izhikevich, AdEx and quartic neurons with conductance synapses (Nicola 2015).

    dv/dt = F(v) - w + current + conductance s (reversal - v) + noise
    dw/dt = (b v - w) / tau_w,      ds/dt = -s / tau_syn
    at v_peak:  v -> v_reset,  w -> w + w_jump,  s -> s + s_jump / size

`network` follows the neurons. `equations` solves for the density of v, or takes that density as
settled (`steady`). `boundaries` and `heterogeneity` study the equilibria.
"""

from latentpop.families.izhikevich.boundaries import bifurcations, corners
from latentpop.families.izhikevich.family import Izhikevich
from latentpop.families.izhikevich.heterogeneity import parameters_from_rates, rates_from_parameters

__all__ = [
    "Izhikevich",
    "bifurcations",
    "corners",
    "parameters_from_rates",
    "rates_from_parameters",
]
