"""The reverse-mode derivative of the compiled equation and of the units' likelihood.

The kernels read a `Tape` backwards. `by_x` is the slope of the objective in x, so a forward step
y = f(x, c) becomes by_x = by_y df/dx, and adds by_y df/dc to the slope in its constant c.
"""
