"""Print constraints that hold each dependency but torch at the lowest version that is allowed."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
lists = [
    project["dependencies"],
    *(extras[name] for name in extras.keys() - {"benchmark", "dev", "docs"}),
]
bounds = (re.match(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", line) for lines in lists for line in lines)
print(
    *sorted(f"{name}=={low}" for name, low in map(re.Match.groups, bounds) if name != "torch"),
    sep="\n",
)
