"""What MkDocs needs beyond docs/: the README, the tutorials, and formulas as MathML.

The sources link to each other as they lie in the repository, so they can be read there too.
"""

import base64
import html
import os
import re
import shutil
import tempfile
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
_RUN = ROOT / "build" / "tutorials"
#: The pages that lie outside docs/, by their place on the site.
_OUTSIDE = {"index.md": "README.md", "examples.md": "data/README.md", "LICENSE.txt": "LICENSE"}
_OUTSIDE |= {"changes.md": "CHANGELOG.md"}
_OUTSIDE |= {
    f"tutorials/{p.stem}.md": f"tutorials/{p.name}" for p in ROOT.glob("tutorials/*.ipynb")
}
_OUTSIDE |= {f"data/{p.name}": f"data/{p.name}" for p in ROOT.glob("data/*.toml")}
_PLACES = {source: place for place, source in _OUTSIDE.items()}
_FENCE = "```{{.text .output}}\n{}\n```"
_FORMULA = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for place, source in _OUTSIDE.items():
        is_notebook = source.endswith(".ipynb")
        made = (
            _tutorial(ROOT / source) if is_notebook else {place: (ROOT / source).read_text("utf-8")}
        )
        for name, content in made.items():
            files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    place = page.file.src_uri
    folder = (ROOT / _OUTSIDE.get(place, f"docs/{place}")).parent

    def relink(match: re.Match[str]) -> str:
        target = (folder / match[1]).resolve().relative_to(ROOT).as_posix()
        there = _PLACES.get(target, target.removeprefix("docs/"))
        return f"]({Path(os.path.relpath(there, Path(place).parent)).as_posix()}"

    markdown = re.sub(r"^```python (slow|no-run)$", "```python", markdown, flags=re.MULTILINE)
    return re.sub(r"\]\((?!http)([\w./-]+)", relink, markdown)


def on_page_content(content: str, **_: object) -> str:
    def typeset(match: re.Match[str]) -> str:
        display = "block" if match[2] == "div" else "inline"
        formula = convert(html.unescape(match[3]), display=display)
        # The converter makes letters of these operators, which leaves no space around them.
        formula = re.sub(
            "<mi>(log|ln|exp)</mi>", r'<mo lspace=".17em" rspace=".17em">\1</mo>', formula
        )
        return match[1] + formula.replace("<mi>&#x0007E;</mi>", "<mo>&sim;</mo>") + match[4]

    return _FORMULA.sub(typeset, content)


def _with_outputs(path: Path) -> nbformat.NotebookNode:
    """Run if RUN_TUTORIALS is set, unless the last run is newer than the notebook and the code."""
    notebook, kept = nbformat.read(path, as_version=4), _RUN / path.name
    changed = max(each.stat().st_mtime for each in (path, *ROOT.glob("latentpop/**/*.py")))
    if kept.exists() and kept.stat().st_mtime > changed:
        return nbformat.read(kept, as_version=4)
    if os.environ.get("RUN_TUTORIALS"):
        with tempfile.TemporaryDirectory() as folder:
            resources = {"metadata": {"path": shutil.copytree(ROOT / "data", f"{folder}/data")}}
            NotebookClient(notebook, timeout=None, resources=resources).execute()
        _RUN.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, kept)
    return notebook


def _tutorial(path: Path) -> dict[str, str | bytes]:
    """A notebook's page and its figures, by their places on the site."""
    parts, files = [], dict[str, str | bytes]()
    for cell in _with_outputs(path).cells:
        parts.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
        if printed := _printed(cell.get("outputs", [])):
            parts.append(_FENCE.format(printed))
        for data in (output["data"] for output in cell.get("outputs", ()) if "data" in output):
            if "image/png" in data:
                name = f"{path.stem}-{len(files) + 1}.png"
                files[f"tutorials/{name}"] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that this code draws]({name})")
            else:
                parts.append(_FENCE.format(data["text/plain"]))
    return files | {f"tutorials/{path.stem}.md": "\n\n".join(parts)}


def _printed(outputs: list[nbformat.NotebookNode]) -> str:
    """What a cell leaves on the screen: its progress bars are overwritten, and warnings stay."""
    out, errors = (
        "".join(output["text"] for output in outputs if output.get("name") == stream)
        for stream in ("stdout", "stderr")
    )
    lines = [line.rpartition("\r")[2].rstrip() for line in out.split("\n")]
    return "\n".join([*re.findall("FitWarning: .*", errors), *lines]).strip("\n")
