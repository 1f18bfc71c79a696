"""A fit in two steps: its plan, which checks all that was asked for, and then the long work."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from latentpop.api.fitted import Fit
from latentpop.api.joint import JointFit
from latentpop.errors import InputError
from latentpop.inference import joint, request
from latentpop.inference.checkpoint import digest, keep_checkpoint
from latentpop.inference.choice import choose_method
from latentpop.inference.conditions import Split, gather
from latentpop.inference.findings import Findings
from latentpop.inference.notes import from_reading
from latentpop.inference.options import Options
from latentpop.inference.roles import check_roles
from latentpop.inference.shipped import is_shipped, label_for_shipped
from latentpop.inference.stimuli.tables import admit_stimuli, check_stimuli, on_timing
from latentpop.model.files import SHIPPED
from latentpop.model.network import Network
from latentpop.recording.options import flag
from latentpop.support.arguments import whole
from latentpop.support.notes import Note, gravest_first
from latentpop.support.processes import check_workers
from latentpop.support.progress import show_progress


class Plan(NamedTuple):
    """A plan is a fit that has been checked. Without conditions, its `split` is None."""

    options: Options
    notes: tuple[Note, ...]  # on how the spikes were read and labelled
    split: Split | None = None
    varying: Sequence[str] = ()

    def identity(self) -> str:
        """Hash all that the simulations and the filters depend on, apart from the seed."""
        split = self.split and (self.split.names, self.split.recording.trial_labels)
        return digest([self.options.identity(), split, self.varying])


def check_network(network: Any) -> Network | None:
    """Return the network that was given or named, if any."""
    if isinstance(network, str) and network in SHIPPED:
        return Network.from_toml(network)
    if network is not None and not isinstance(network, Network):
        raise InputError(
            f"network must be a Network, not a {type(network).__name__}. Read a model file with "
            'Network.from_toml(path), or name "culture" or "cortex".'
        )
    return network


def plan_fit(spikes: Any, **given: Any) -> Plan:
    """Check the spikes, and those arguments of `latentpop.fit` that are `given`."""

    def take(name: str) -> Any:
        return given.pop(name, None)

    found, vary = gather(spikes, take("by"), take("reference")), take("vary")
    recording = found.recording if isinstance(found, Split) else found
    network, bin, stimuli = check_network(take("network")), take("bin"), take("stimuli")
    types, targets = (take("excitatory"), take("inhibitory")), take("targets")
    options = Options(recording, network, **given)
    if network is not None and options.populations is not None:
        raise InputError("Give a network or a number of populations, not both.")
    request.check_fittable(recording, options.min_rate)
    width = request.check_bin(bin, recording, len(network.populations) if network else 1)
    if (method := options.method) not in (None, "particle", "moments", "baum-viterbi"):
        raise InputError(f"method must be 'particle', 'moments' or 'baum-viterbi', not {method!r}.")
    labelling: list[Note] = []
    if network is not None and is_shipped(network):
        roles, types = check_roles(*types, None, recording, {}), (None, None)
        recording, labelling = label_for_shipped(recording, network, roles)
    check_workers(options.jobs, options.scheduler)
    counts = {"restarts": options.restarts, "max_iterations": options.max_iterations}
    checked: dict[str, Any] = {n: whole(own, n, 1) for n, own in counts.items() if own is not None}
    if not isinstance(options.start, Fit | None):
        raise InputError(
            f"start must be a fit or its folder, not a {type(options.start).__name__}."
        )
    known = check_stimuli(stimuli, recording)
    admit_stimuli(known, recording, is_default=network is None)
    roles = check_roles(*types, targets, recording, known)
    options = options._replace(
        recording=recording, bin=width, stimuli=known, roles=roles, **checked
    )
    notes = (*from_reading(recording), *on_timing(known, recording), *labelling)
    options = choose_method(options)[1]
    if isinstance(found, Split):
        split = found._replace(recording=recording)
        return Plan(options, notes, split, joint.plan(split, options, vary))
    if vary is not None:
        raise InputError(
            f"{flag('vary')} needs conditions. Give several recordings, or {flag('by')}."
        )
    return Plan(options, notes)


def run_fit(
    plan: Plan,
    seed: int,
    checkpoint: str | PathLike[str] | None,
    progress: bool | Callable[[str, float], None] | None,
) -> Fit | JointFit:
    """Carry out a plan. The other arguments are those of `latentpop.fit`."""
    options, random = plan.options, np.random.default_rng(seed)

    def noted(result: Findings) -> Fit:
        return Fit(**vars(replace(result, notes=gravest_first((*plan.notes, *result.notes)))))

    # The filters use every core, and the matrices are too small to gain from threads.
    with (
        show_progress(progress) as report,
        threadpool_limits(1),
        keep_checkpoint(checkpoint, plan.identity) as store,
    ):
        if plan.split is None:
            return noted(choose_method(options)[0](options, store, random, report))
        found = joint.fit_conditions(plan.split, plan.varying, options, store, random, report)
    said = gravest_first((*plan.notes, *found.notes))
    return JointFit(**vars(replace(found, notes=said, _parts=[*map(noted, found._parts)])))
