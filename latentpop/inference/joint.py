"""One fit across the conditions of a preparation, and the contrasts between them.

A circuit is fitted by moments, with some unknowns free to differ. Any other model is fitted to all
trials at once, so that the conditions share its states and its units.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference import choice, conditions
from latentpop.inference.changes import circuit_contrasts
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.conditions import Split
from latentpop.inference.contrasts import statistic_contrasts
from latentpop.inference.findings import Findings
from latentpop.inference.options import Options
from latentpop.model.network import has_switching_form
from latentpop.recording.options import flag
from latentpop.support.notes import Note
from latentpop.support.progress import Progress
from latentpop.support.wording import listed


@dataclass(frozen=True, repr=False, eq=False)
class JointFindings:
    """These are the fields of `latentpop.JointFit`, which describes them."""

    conditions: tuple[str, ...]
    label: str
    contrasts: pd.DataFrame
    changes: pd.DataFrame | None
    notes: tuple[Note, ...]
    _trials: tuple[int | str, ...]  # the ids of all, in their order
    _parts: Sequence[Any]  # the `Findings` of each condition, or those of all trials alone


def plan(split: Split, options: Options, vary: Any) -> list[str]:
    """Return the unknowns that may differ, or refuse a comparison that cannot be made."""
    network, comparable = options.network, split.comparable()
    if network is None or options.roles or (has_switching_form(network) and not options.method):
        if vary is not None:
            raise InputError(
                f"{flag('vary')} names unknowns of a circuit, and this model is the same in all "
                "conditions. Leave it out, or fit culture, cortex or a model file of a circuit."
            )
        return []
    varying = conditions.choose_varying(network, vary)
    if options.method not in (None, "moments") or options.start:
        raise InputError(
            "Across conditions, a circuit is fitted by moments and from no earlier fit. Leave out "
            f"the {'start' if options.start else 'method'}."
        )
    for name, part in zip(split.names, comparable, strict=True):
        if cause := choice.obstacle_to_moments(options._replace(recording=part)):
            raise InputError(
                f"Across conditions, a circuit is fitted by moments, on the units that all have. "
                f"That fails in {name}. {cause} The default model can compare these conditions."
            )
    return varying


def fit_conditions(
    split: Split,
    varying: Sequence[str],
    options: Options,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
) -> JointFindings:
    """Fit the conditions together, by the `plan` that gave the `varying` unknowns."""
    comparable, rows, said = split.comparable(), [], []
    tables = [statistic_contrasts(split, comparable)]
    if varying:
        pairs = [*zip(map(split.part, split.names), comparable, strict=True)]
        parts, changes = choice.fit_jointly(options, pairs, varying, checkpoint, random, progress)
        for name, part, change in zip(split.names[1:], parts[1:], changes, strict=True):
            table, row, note = circuit_contrasts(name, (parts[0], part), varying, change)
            tables.insert(-1, table)
            rows.append(row)
            said.append(note)
        text = f"The circuit was fitted by moments, and only {listed(varying, 20)} could differ."
        said.append(Note(text, "method"))
    else:
        whole = choice.choose_method(options)[0](options, checkpoint, random, progress)
        parts = [replace(whole, activity=whole._activity_by(split.label, random))]
        text = "This model is the same in all conditions, so the contrasts are of the spikes alone."
        said.append(Note(f"{text} A circuit, such as culture or cortex, can say why.", "method"))
    contrasts = pd.concat(tables).sort_values(
        "condition", key=lambda names: names.map(split.names.index), kind="stable"
    )
    verdicts = pd.DataFrame(rows, columns=["condition", "verdict", "probability"])
    return JointFindings(
        conditions=split.names,
        label=split.label,
        contrasts=contrasts.reset_index(drop=True),
        changes=verdicts if varying else None,
        notes=(*said, *conditions.notes_on(split, comparable), *_cautions(split, parts)),
        _trials=split.recording.trial_ids,
        _parts=parts,
    )


def _cautions(split: Split, parts: Sequence[Findings]) -> Iterator[Note]:
    """Yield the notes of the `parts` that need care, with their condition unless all have them."""
    for name, part in zip(split.names, parts, strict=False):
        for note in part.notes:
            if not note.needs_care or note.code == "complete_part":
                continue
            if not all(note in other.notes for other in parts):
                yield note.reworded(f"In {name}: {note}")
            elif part is parts[0]:
                yield note
