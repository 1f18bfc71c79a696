"""The settings of a fit of the switching model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """These set the effort, the sizes and the tolerances of each stage."""

    # With this much data, the parameters' error is far below that which the number of units leaves.
    most_steps: int = 100_000  # from which the parameters are learnt
    most_unit_steps: int = 20_000_000  # the same, for steps times units
    search_share: float = 0.45  # of those, for the starts and the comparisons of models
    sharing_units: int = 40  # on which sharing is tested, each of which costs a pass
    most_populations: int = 20  # for "auto", as each needs states and several units of its own

    # The activity that a model infers changes little beyond these iterations of L-BFGS.
    start_iterations: int = 55  # for each start
    plain_iterations: int = 35  # for a model without preferences
    compared_iterations: int = 40  # for each of the nested models that are compared
    max_iterations: int = 600  # for any run, which guards against a final fit that drifts
    rounds: tuple[int, ...] = (5, 10, 20)  # between E-steps, which soon stop changing
    tolerance: float = 0.3  # nats that the last round may gain: less than one posterior sd costs
    tolerance_per_spike: float = 1e-4  # nats that are added to it: far below any held-out error

    guide_steps: int = 80  # of Adam, which are few since the guide starts close
    guide_rate: float = 0.08  # its first learning rate, in sds of the guide
    spread_draws: int = 64  # from the posterior, each of which costs a factorisation
    draws_each: int = 4  # of all else for each of those; even, since they come in opposite pairs
    # The guide takes the fitted states for the true ones, which they merge and blur. In simulations
    # the log of the preferences' spread errs by about this much more, and more units do not help.
    preference_error: float = 0.2
    trait_draws: int = 48  # of these, from which the hidden neurons are described
    trait_neurons: int = 64  # in each, of which every one costs a pass over the states
