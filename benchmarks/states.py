"""What `cortex` says has changed between two states of a rat's cortex."""

from collections.abc import Iterator

from common import quiet_fit
from contrasts import rat_units
from recordings import DESIGNS
from results import Choice, Figure, Row, text

import latentpop as lp

STATES = {"rat6_desynchronized": "desynchronized", "rat6": "synchronized"}
STATISTICS = {"silence_share": "Silences", "shared_fluctuations": "Shared fluctuations"}


def rat(choice: Choice) -> Iterator[Figure | Row]:
    """Three draws of 20 units of rat 6, synchronized against desynchronized."""
    state = {trial: name for design, name in STATES.items() for trial in DESIGNS[design].trials}
    clear = 0
    for draw in choice.of(range(1000), 3):
        spikes = lp.Recording.from_dataframe(rat_units(draw), duration=1.5)
        spikes = spikes.with_trial_labels({"state": state})
        fit = quiet_fit(spikes, by="state", reference="desynchronized", network="cortex")
        found = fit.contrasts.set_index("name")
        clear += (found["lower"] * found["upper"] > 0)[list(STATISTICS)].all()
        likeliest = found.nlargest(2, "probability")
        changes = [
            f"`{name}` {'up' if row['estimate'] > 0 else 'down'} ({text(row['probability'])})"
            for name, row in likeliest.iterrows()
        ]
        cells = {f"{title}, times": found["ratio"][name] for name, title in STATISTICS.items()}
        cells |= {"Verdict": fit.changes["verdict"][0], "Likeliest changes": ", ".join(changes)}
        yield Row("draws", {"Draw": draw, **cells, "Converged": fit.converged})
    yield Figure("Draws in which the silences and the shared fluctuations differ", clear, 3)


BENCHMARKS = (rat,)
