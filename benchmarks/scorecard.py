"""Measure the published figures, print each target with ok or MISS, and exit with 1 on a miss.

Each part runs in a process of its own, and replaces its entry in results.json when it has ended.
A run with --only, --names or --cases is a trial, and stores nothing.
"""

import argparse
import datetime
import importlib
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import results
from places import IS_INDEPENDENT, ROOT, prepare
from results import PARTS, Choice, Figure, plain

_MISSED = 3  # the exit code of a part that ran to its end; Python's own failures give 1


def git(*arguments: str) -> str:
    words = ["git", "--no-optional-locks", "-C", ROOT, *arguments]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def differs_from(commit: str) -> bool:
    """Whether the files of latentpop/ are other than in this commit."""
    new = git("ls-files", "--others", "--exclude-standard", "latentpop")
    return bool(new or git("diff", "--name-only", commit, "--", "latentpop"))


def processor() -> str:
    """Its name, and its widest vector instructions, on which the filter's speed depends."""
    from torch.backends.cpu import get_cpu_capability

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = named[1].strip() if named else platform.processor() or platform.machine()
    return f"{name} ({get_cpu_capability()})"


def measure(part: str, only: list[str], choice: Choice) -> bool:
    """Run one part in this process, and return whether a figure missed its target."""
    from latentpop.support.processes import cores

    start, commit = time.perf_counter(), git("rev-parse", "HEAD")
    changed, module = differs_from(commit), importlib.import_module(part)
    known = {each.__name__: each for each in (*module.BENCHMARKS, *getattr(module, "BY_HAND", ()))}
    if set(only) - set(known):
        sys.exit(f"The benchmarks of {part} are {', '.join(known)}.")
    figures, tables = {}, {}
    for benchmark in [known[name] for name in only] or module.BENCHMARKS:
        print(f"{part}/{benchmark.__name__}: {benchmark.__doc__.splitlines()[0]}")
        for item in benchmark(choice):
            print(item)
            if isinstance(item, Figure):
                cells = item._asdict() | {"misses": item.misses}
                rows = figures.setdefault(benchmark.__name__, [])
            else:
                cells, rows = item.cells, tables.setdefault(item.table, [])
            rows.append({name: plain(value) for name, value in cells.items()})
    entry = {
        "commit": commit,
        "uncommitted_changes": changed or differs_from(commit),
        "date": datetime.date.today().isoformat(),
        "processor": processor(),
        "cores": cores(),
        "independent_reference": IS_INDEPENDENT,
        "seconds": round(time.perf_counter() - start),
    }
    is_published = not only and choice == Choice()
    if is_published:
        results.store(part, entry | {"figures": figures, "tables": tables})
    kept = "`make tables` puts it in the manual" if is_published else "a trial is not stored"
    print(f"{part} took {entry['seconds']} s; {kept}.\n")
    return any(row["misses"] for rows in figures.values() for row in rows)


def span(words: str) -> slice:
    start, stop = (int(end) if end else None for end in words.split(":"))
    if not range(1000)[start:stop]:
        raise ValueError(words)
    return slice(start, stop)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        help=f"any of {', '.join(PARTS)}; by default all, but peers only if results.json lacks it",
    )
    parser.add_argument("--only", nargs="+", default=[], help="benchmarks of one part")
    parser.add_argument("--names", nargs="+", default=(), help="recordings or families")
    parser.add_argument("--cases", type=span, help="a slice of the draws or seeds, such as 0:3")
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    if options.inside:
        choice = Choice(options.cases, options.names)
        return _MISSED * measure(options.inside, options.only, choice)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}. The parts are {', '.join(PARTS)}.")
    prepare()
    parts = options.parts or set(PARTS) - ({"peers"} & set(results.read()))
    verdicts = {}
    for part in filter(parts.__contains__, PARTS):
        words = [sys.executable, __file__, *sys.argv[1:], "--inside", part]
        code = subprocess.run(words).returncode
        verdicts[part] = {0: "ok", _MISSED: "MISS"}.get(code, "FAILED, and nothing was stored")
    print(*(f"{part}: {verdict}" for part, verdict in verdicts.items()), sep="\n")
    return int(set(verdicts.values()) != {"ok"})


if __name__ == "__main__":
    sys.exit(main())
