"""Forward-backward for units whose rates follow a hidden Markov chain.

Both the switching model and a circuit that was fitted by moments infer single trials in this way.
`segments` cuts a recording into batches, and `likelihood` runs the kernels of `units` and `chain`
on them. `activity` turns the states into a rate, with a `gain` and the `correction` of `stacking`.
"""
