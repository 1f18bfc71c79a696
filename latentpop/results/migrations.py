"""Bring a saved fit of an earlier format up to the present one, which `storage` describes.

Version 1 has the spikes, the activity, four tables and the draws of a fit by particles. Version 2
adds the trials' `starts`, the stimuli, the priors' curves, and the recording's notes and labels.
Version 3 adds more tables, the switching model and the circuit of cell types, and version 4 the fit
by moments. Version 5 adds the notes' codes, the units' gaps and the trials' origins. Version 6
names the method, leaves all of its state to its arrays, and has distinct draws only.
"""

import json
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from latentpop.recording.record import GAP

#: Before version 5, the verdict went by these phrases in a note, in lower case.
_ALARMS = ("do not rely", "no shared activity", "is a guess")
_OPENINGS = {
    "The circuit misses": "misses",
    "The circuit's bursts": "origin",
    "Beside the default model": "reference",
    "Leaving units out": "correction",
    "The activity of": "correction",
    "The circuit is stabilised": "stabilisation",
    "The circuit is not stabilised": "stabilisation",
    "The data cannot tell whether the circuit": "stabilisation",
}


def migrate(
    version: int, description: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> tuple[dict[str, Any], Mapping[str, np.ndarray]]:
    """Return the description and the arrays, with all that later versions added."""
    description = dict(description)
    added: dict[str, np.ndarray] = {}
    if version < 2:
        # Only a note told that the model was the default one.
        is_default = any("population is assumed to have" in note for note in description["notes"])
        description |= {"stimuli": {}, "priors": {}, "is_default": is_default}
        description["reading"] = {"notes": [], "labels": {}}
        added["starts"] = np.zeros(len(arrays["durations"]))
    if version < 5:
        about, notes = description["recording"], [_coded(note) for note in description["notes"]]
        description |= {"notes": notes, "recording": about | {"_parents": about["trial_ids"]}}
        # Stimuli counted from the start of each trial as it was kept, or else on the file's clock.
        starts = added["starts"] if version < 2 else arrays["starts"]
        added |= {"_zeros": starts * about["has_trials"], "gaps": np.zeros(0, GAP)}
        added["pickup"] = np.ones(len(description["model"]["populations"]))
        for prefix in ("", "default_"):
            if (name := f"{prefix}estimate_point") in arrays:
                weights = np.zeros(len(arrays[f"{prefix}model_0_transition"]))
                added[name] = np.append(arrays[name], weights)
    if version < 6:
        description["method"] = _method_of(description, arrays)
        added["step"] = np.array(description["step"])
        if default := description.get("default"):
            added["default_step"] = np.array(default["step"])
            added["default_network"] = np.array(json.dumps(default["model"]))
            added["roles"] = np.array(json.dumps(description["_roles"]))
        if "offsets" in arrays:  # the draws were repeated in turn, to fill 256 rows
            distinct = max(len(np.unique(arrays["values"], axis=0)), len(arrays["offsets"]))
            added["values"] = arrays["values"][:distinct]
    return description, ChainMap(added, arrays)  # type: ignore[arg-type]


def _method_of(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    """Tell the method from what it left in a file that does not name it."""
    if "offsets" not in arrays:
        return "moments" if "equation_step" in arrays else "switching"
    if description.get("default"):
        return "cell-types"
    return "baum-viterbi" if np.isnan(arrays["lower"]).all() else "particle"


def _coded(note: str) -> tuple[str, str, str]:
    """Give a note the code and the severity that keep the verdict as it was."""
    codes = [code for opening, code in _OPENINGS.items() if note.startswith(opening)]
    code = codes[0] if codes else "not_converged" if "converge" in note else "uncoded"
    if any(phrase in note.lower() for phrase in _ALARMS):
        return note, code, "alarm"
    return note, code, "warning" if code == "not_converged" else "remark"
