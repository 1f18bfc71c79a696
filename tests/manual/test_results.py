"""The manual's measured tables are those of benchmarks/results.json, which is written safely."""

import importlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import gamma

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module


def test_the_manual_agrees_with_the_results(load):
    tables, measured = load("tables"), load("results").read()
    texts = {page.name: page.read_text("utf-8") for page in tables.pages()}
    stale = [name for name, text in texts.items() if tables.render(text, measured) != text]
    assert stale == [], "run `make tables`"


def test_every_part_imports_and_has_a_table(load):
    tables = load("tables")
    manual = "".join(page.read_text("utf-8") for page in tables.pages())
    blocks = tables.BLOCK.findall(manual)
    assert len(blocks) == manual.count("<!-- measured") == manual.count("<!-- end -->")
    shown = {name.split("/")[0] for _, names, _ in blocks for name in names.split()}
    for part in load("results").PARTS:
        assert load(part).BENCHMARKS
        assert part in shown or part == "peers"


def test_a_block_shows_the_baseline_and_what_is_not_measured(load):
    render, figure = load("tables").render, load("results").Figure("r", 0.5, 0.6, smoothing=0.4)
    page = "Text.\n<!-- measured: hour/wide_hour -->\n0.99\n<!-- end -->\nMore."
    figures = {"wide_hour": [figure._asdict() | {"misses": figure.misses}]}
    written = render(page, {"hour": {"figures": figures, "tables": {}}})
    assert "| r | 0.500 | 0.400 |\n" in written
    assert "has not been measured" in render(written, {})
    assert "0.99" not in written


def test_a_figure_that_is_not_a_number_misses_its_target(load):
    assert load("results").Figure("r", np.nan, high=1).misses


def test_parts_that_are_stored_at_once_all_survive(load, tmp_path):
    results, path = load("results"), tmp_path / "results.json"
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda part: results.store(part, {"name": part}, path), results.PARTS))
    with pytest.raises(ValueError, match="JSON"):
        results.store("real", {"name": np.nan}, path)
    assert results.read(path) == {part: {"name": part} for part in results.PARTS}


@pytest.mark.parametrize("mean", [0.3, 40])
def test_a_right_band_holds_nine_counts_in_ten_however_small_they_are(load, mean):
    random, truth = np.random.default_rng(1), gamma(3, scale=np.full(4000, mean / 3))
    counts = random.poisson(truth.rvs(random_state=random))
    held = load("band").share_held(truth.ppf(0.05), truth.ppf(0.95), counts)
    assert held == pytest.approx(0.9, abs=0.02)
