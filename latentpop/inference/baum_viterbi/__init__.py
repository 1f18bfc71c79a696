"""The published fits, after Wang, Schmutz, Bellec and Gerstner (2022) and René et al. (2020).

`fit` is Baum-Viterbi, which maximises the joint probability of the spikes and the hidden activity
over both the activity and the unknowns. `observed` is its M-step alone, for observed activity.
"""
