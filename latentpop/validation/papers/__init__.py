"""The experiments of the source papers, on data that they simulate themselves.

Wang, Schmutz, Bellec and Gerstner (2022) give the fits, and Schmutz, Löcherbach and Schwalger
(2021) the uncoupled neurons.
"""
