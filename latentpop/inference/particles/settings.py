"""The settings of a fit by particles."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """These set the effort, the sizes and the tolerances of each stage."""

    # The data. Beyond "enough", the model's own error far exceeds what more data could remove.
    enough_seconds: float = 1000.0  # the most from which the unknowns are learnt...
    enough_spikes: tuple[int, int] = (100_000, 600_000)  # ...within these bounds on their spikes
    batch_spikes: int = 1500  # enough to point the right way, and cheap while the mode is far...
    batch_seconds: tuple[float, float] = (12.0, 300.0)  # ...within these bounds on its time
    most_batches: int = 24  # each leaves matrices in memory, so more data make longer batches
    segment_seconds: float = 10.0  # between the cuts of a long trial; bounds a filter's memory
    margin_seconds: float = 1.0  # read on each side of a cut, so that the cut does not show

    # The filter and the score
    longest_step: float = 0.001  # s; it is halved for a fast circuit or for close spikes
    window_seconds: tuple[float, float] = (0.004, 0.012)  # between two weighings of the particles
    memory_seconds: tuple[float, float] = (0.1, 0.4)  # see `ParticleFilter.memory`
    terms: int = 400  # of the score in a batch, so that the information is measured well...
    term_seconds: tuple[float, float] = (0.02, 0.05)  # ...within these bounds on their length

    # The start. Its widths (s) suit single volleys, rhythms, and the states of a switching circuit.
    start_widths: tuple[float, ...] = (0.002, 0.02, 0.1, 0.25)
    start_particles: int = 64  # of the filter that picks among the candidates
    direct_unknowns: int = 2  # the most for a `direct_search`, whose cost grows exponentially

    # Fisher scoring. A tolerance bounds each coordinate's Monte Carlo error, in posterior sds.
    fewest_particles: int = 16  # for each of two filters, where their noise is small
    usual_particles: int = 64  # the least otherwise, since fewer lose the activity too often
    most_particles: int = 512
    rough_iterations: int = 20  # and one more for each coordinate, and two for each batch
    rough_tolerance: float = 1.2
    final_iterations: int = 30  # with the same additions
    final_tolerance: float = 0.5  # the posterior allows for it, and is wider by 15% at most
    restart_batches: int = 4  # on which restarts are compared, which resolves a few nats...
    restart_particles: int = 256  # ...with so many particles

    # Units without a label
    clusterings: int = 20  # starts of k-means, which are cheap
    reassignments: int = 3  # each costs a rough fit, and units that still move are in doubt anyway
    membership_folds: int = 6  # of units that are left out together; each costs a filter
    membership_batches: int = 6  # that those filters read
    membership_particles: int = 128

    # The posterior
    draws: int = 64  # in a round; each costs a filter, and they give a 5% quantile to 0.1 sd
    draw_particles: int = 32  # the most for that filter...
    draw_batches: int = 4  # ...which reads at most so many batches
    rounds: int = 5  # at most
    rounds_for_many: tuple[int, int] = (3, 16)  # unknowns: those that only teach, and the most
    ridge_rounds: int = 5  # of replays before those, which trace its ridge
    least_effective: tuple[float, float] = (0.8, 0.5)  # share of the first round's, and later ones'
    sampled: int = 256  # particles of the sampler, among which a round's draws are chosen

    # The activity, from a filter ("run") for each of several draws
    filter_budget: float = 1e7  # particles times steps for a recording, within these bounds:
    fewest_runs: int = 8
    long_seconds: float = 300.0  # beyond which half as many do, since the draws hardly differ
    run_particles: int = 192  # that each run should have; it gets twice as many at most
    fewest_run_particles: int = 128  # fewer leave too few ancestors at the lag for a band
    band_draws: int = 400  # of each bin's count, so that twenty lie beyond each end of the band
    quick_effort: tuple[int, int] = (2, 96)  # runs and particles for a mean without a good band

    # The comparison with the default model, on a sample of the recording
    has_reference: bool = True  # whether it is made
    reference_effort: tuple[int, int] = (4, 128)  # these lose a few nats, within a gain's error
    reference_units: int = 30  # at most
    reference_segments: int = 300  # at most...
    reference_segment_seconds: float = 5.0  # ...and each of at most this length
    reference_spikes: int = 6000  # about so many...
    reference_seconds: tuple[float, float] = (20.0, 60.0)  # ...within these bounds on their time
