"""Checks on what a fit of the default model is asked for, which run before any long work."""

from typing import Any

from latentpop.errors import InputError
from latentpop.inference.exact import template
from latentpop.inference.exact.fitted import Fitted
from latentpop.inference.options import Earlier, Order
from latentpop.inference.problem import request
from latentpop.inference.problem.stimulus_times import Timetable
from latentpop.inference.results import notes
from latentpop.inference.results.record import Result
from latentpop.support.arguments import whole


def check_order(order: Order, max_iterations: int | None, earlier: Any) -> Order:
    """Refuse what this method cannot do, before any long work. `earlier` is a fit to start from."""
    recording, network = order.recording, order.network
    if order.is_auto:
        request.check_comparable(recording, order.priors)
    elif network is None:
        request.check_count(order.populations, recording)
    elif order.priors:
        raise InputError(
            "A model with [switching] or recovery takes no priors. Narrow its ranges instead."
        )
    else:
        template.check_template(network, request.labels_for_model(recording, network))
        request.check_timetable(Timetable.from_tables(order.stimuli, recording), network)
    request.check_default_size(recording)
    if max_iterations is not None:
        order = order._replace(max_iterations=whole(max_iterations, "max_iterations", 1))
    if earlier is None:
        return order
    if (
        not isinstance(earlier, Result)
        or not isinstance(earlier._ensemble, Fitted)
        or not earlier.is_default
    ):
        raise InputError(
            "start must be a fit of the default model from this release, or its folder."
        )
    count = len(earlier.model.populations)
    if network is not None or order.populations not in (None, count):
        raise InputError(f"start brings its own model and populations ({count}). Leave those out.")
    if list(map(str, earlier.recording.unit_ids)) != list(map(str, recording.unit_ids)):
        raise InputError(
            f"start was fitted to the units {notes.listed(earlier.recording.unit_ids)}, but these "
            f"are {notes.listed(recording.unit_ids)}. Give the same units in the same order."
        )
    if set(order.stimuli) != set(earlier.stimuli):
        raise InputError(
            f"start was fitted with the stimuli {list(earlier.stimuli)}, but these are "
            f"{list(order.stimuli)}. Give the same ones."
        )
    request.check_timetable(Timetable.from_tables(order.stimuli, recording), earlier.model)
    return order._replace(start=Earlier(earlier.model, earlier._ensemble))
