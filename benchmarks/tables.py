"""Write the manual's measured tables from results.json. `make tables` runs this.

A block runs from `<!-- measured: NAMES -->` to `<!-- end -->`. Each name is `part/table`, or
`part/benchmark` for a benchmark's figures, or one of `SPECIAL`. The rows of
several names make one table.
"""

import re
from pathlib import Path

import results
from places import ROOT
from results import PARTS, text

BLOCK = re.compile(r"(<!-- measured: ([^>]*?) -->\n).*?(<!-- end -->)", re.S)
#: The README's names for the rows of `real/r` that it shows.
HEADLINES = {
    "`rat6`": "Rat auditory cortex",
    "`awake`": "Awake mouse, five areas",
    "`retina`": "Retinal waves",
    "`hippocampus`": "Rat hippocampus",
    "Mean": "Mean of ten real recordings",
}


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def markdown(rows: list[dict]) -> str:
    """A table, without the columns that are empty."""
    columns = [name for name in rows[0] if any(row[name] != "" for row in rows)]
    lines = [columns, *([text(row[name]) for name in columns] for row in rows)]
    header, *body = (f"| {' | '.join(line)} |\n" for line in lines)
    return "".join([header, "|---" * len(columns) + "|\n", *body])


def figure_row(cells: dict) -> dict:
    smoothing = "" if cells["smoothing"] is None else cells["smoothing"]
    return {"Figure": cells["name"], "Measured": cells["value"], "Smoothing": smoothing}


def hardware(parts: dict) -> list[dict]:
    """One row for each machine that a part ran on."""
    cores: dict[str, int] = {}
    for entry in parts.values():
        cores[entry["processor"]] = max(entry["cores"], cores.get(entry["processor"], 0))
    return [{"Processor": name, "Cores": count} for name, count in cores.items()]


def headline(parts: dict) -> list[dict]:
    real = {row["r"]: row for row in parts["real"]["tables"]["r"]} if "real" in parts else {}
    scores = {title: real.get(name, {}) for name, title in HEADLINES.items()}
    first = parts["activity"]["figures"]["winner_take_all"][0] if "activity" in parts else {}
    scores["Simulated winner-take-all circuit, 9 of 1000 neurons, with a model file"] = {
        "latentpop": first.get("value"),
        "Smoothing": first.get("smoothing"),
        "HMM": "",
    }
    return [
        {"r with the hidden activity": title}
        | {method: own.get(method) for method in ("latentpop", "Smoothing", "HMM")}
        for title, own in scores.items()
    ]


def headline_costs(parts: dict) -> list[dict]:
    wanted = {
        "10 real units, the median of 30 fits": ("real", "recordings", "Median command (s)"),
        "194 real units for 15 minutes": ("large", "whole_rat", "Seconds"),
        "300 simulated units in three populations for an hour": ("hour", "wide_hour", "Seconds"),
    }
    rows = []
    for title, (part, benchmark, name) in wanted.items():
        seconds = None
        if part in parts:
            (seconds,) = (
                f["value"] for f in parts[part]["figures"][benchmark] if f["name"] == name
            )
        rows.append({"`latentpop fit`, once compiled": title, "Seconds": seconds})
    return rows


SPECIAL = {"hardware": hardware, "headline": headline, "headline_costs": headline_costs}


def block(names: list[str], parts: dict) -> str:
    rows = []
    for name in names:
        if name in SPECIAL:
            rows += SPECIAL[name](parts)
            continue
        part, key = name.split("/")
        if part not in PARTS:
            raise ValueError(f"{name} names no part. The parts are {', '.join(PARTS)}.")
        if part not in parts:
            return f"This has not been measured. `make scorecard PARTS={part}` measures it.\n"
        figures, tables = parts[part]["figures"], parts[part]["tables"]
        if key not in figures | tables:
            raise ValueError(
                f"results.json lacks {name}. Correct the name, or measure {part} again."
            )
        rows += tables[key] if key in tables else map(figure_row, figures[key])
    return markdown(rows)


def render(page: str, parts: dict) -> str:
    """The text of a page, with every block written afresh."""
    return BLOCK.sub(
        lambda found: f"{found[1]}\n{block(found[2].split(), parts)}\n{found[3]}", page
    )


if __name__ == "__main__":
    measured = results.read()
    for path in pages():
        old = path.read_text("utf-8")
        if (new := render(old, measured)) != old:
            path.write_text(new, "utf-8")
            print(f"Wrote {path.relative_to(ROOT)}")
