"""The published fits: Baum-Viterbi for hidden activity, and its M-step for observed activity.

After Wang, Schmutz, Bellec and Gerstner (2022), and René, Longtin and Macke (2020).
"""
