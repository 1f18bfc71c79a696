"""Posteriors over a model's unknowns: `model` for the default fit, `quadratic` for particles."""
