"""`reproduce`."""

import io
from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

import latentpop as lp
from latentpop.cli.app import Jobs, Scheduler, Seed, app
from latentpop.errors import InputError
from latentpop.support.arguments import check_seed, whole
from latentpop.support.files import check_folder, write_folder
from latentpop.support.outputs import Output
from latentpop.support.spreadsheets import table_text
from latentpop.validation.papers.catalogue import EXPERIMENTS, find_experiment


class Method(StrEnum):
    default = "default"
    baum_viterbi = "baum-viterbi"


@app.command()
def reproduce(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="The experiment; without one, list them.")
    ] = None,
    out: Annotated[
        str | None, Option(metavar="DIR", help="Folder for the figure and the table.")
    ] = None,
    repeats: Annotated[
        int | None, Option(metavar="N", help="Fits, trials or runs; by default as listed.")
    ] = None,
    method: Annotated[
        Method, Option(help="How to fit; baum-viterbi takes the paper's step and smoothing.")
    ] = Method.default,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Repeat an experiment of the source papers, and draw its figure."""
    if name is None:
        for listed, about in EXPERIMENTS.items():
            print(f"{listed:16} {about.question} ({about.repeats} {about.repeated})")
        return
    experiment = find_experiment(name)
    if out is None:
        raise InputError(f"Say where the result goes: latentpop reproduce {name} --out DIR")
    size = whole(experiment.repeats if repeats is None else repeats, "--repeats", 1)
    files = f"reproduce-{name}.png", f"reproduce-{name}.csv"
    output = Output("a reproduction", files)
    folder = check_folder(out, output)
    import numpy as np

    from latentpop.report.paper_plots import plot_panels
    from latentpop.support.processes import check_workers
    from latentpop.support.progress import show_progress
    from latentpop.validation.papers.bench import Bench

    check_workers(jobs, scheduler)
    random = np.random.default_rng(check_seed(seed))
    fit = lp.fit if method is Method.default else None
    with show_progress(True) as report:
        bench = Bench(size, random, report, lp.perturb, fit, jobs, scheduler)
        findings = experiment.load(name)(bench)

    image, table = io.BytesIO(), findings.table()
    plot_panels(experiment.question, findings.panels).savefig(image, format="png", dpi=150)
    contents: list[str | bytes] = [image.getvalue(), table_text(table)]
    write_folder(folder, output, dict(zip(files, contents, strict=True)))
    print(f"{experiment.question}; {experiment.repeated}: {size}\n")
    print(table.replace("", "-").to_string(index=False), end="\n\n")
    print(*findings.notes, f"Wrote {', '.join(files)} to {folder}", sep="\n")
