"""The population equation's likelihood, its score and its smoother, by particles."""
