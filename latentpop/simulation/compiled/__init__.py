"""The equations of `micro` and `meso`, compiled for the CPU.

A vector is sixteen lanes that share each instruction. A lane holds a neuron, a trial, a particle or
a parameter set. `lanes` defines the vector, `layout` its arrays, and `runs` calls the kernels.
"""
