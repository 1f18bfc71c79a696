"""The fit of a circuit by its likelihood, which a particle filter estimates. Begin with `fit`."""
