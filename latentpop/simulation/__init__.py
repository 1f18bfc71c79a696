"""Simulation of a circuit, neuron by neuron (micro) or by its population equation (meso).

    dV/dt = (resting_potential + inputs - V) / tau_mem + coupling @ (activity after the synapses)
    hazard = exp((V - threshold - adaptation - recovery + the state's offset) / softness) Hz

The torch core (`micro`, `meso`) runs on any device and is differentiable. `compiled` holds the same
equations for the CPU. Both step with the constants of `scheme`. `run` is the way in.
"""
