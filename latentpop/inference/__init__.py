"""The methods that fit a model to spike trains, each in a folder, and the modules that they share.

Begin with `choice`, which picks a method, and `fitted`, the protocol of what every method returns.
"""
