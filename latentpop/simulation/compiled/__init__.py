"""The equations of `micro` and `meso`, compiled for the CPU.

A vector is sixteen lanes that share each instruction. A lane holds a neuron, a trial, a particle or
a parameter set. `lanes` defines that type, `layout` the arrays of it, and `runs` calls the kernels.
"""
