"""Comparisons with a known truth, and the baseline that a fit has to beat."""
