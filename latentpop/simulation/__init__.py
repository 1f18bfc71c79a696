"""Neuron-level (micro) and population-level (meso) simulation of a circuit.

The torch core (`micro`, `meso`) runs on any device and is differentiable. `compiled` holds the same
equations for the CPU. Both step with the constants of `scheme`.
"""
