"""The default method: renewal units under a shared input that switches between a few states.

Begin with `model`, which has the formula, and `fit`, which runs the stages in order.
"""
