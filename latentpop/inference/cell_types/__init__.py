"""The fit of cell types matches a circuit to the mean responses to stimuli, and to fluctuations.

The circuit rests between stimuli, so these moments are smooth in its unknowns, and least squares
can fit them. `fit` has the stages in order: a `search`, a `posterior`, and their `description`.
"""
