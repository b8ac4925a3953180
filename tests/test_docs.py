import re
from pathlib import Path

import pandas as pd
import pytest

import torchlda as lda
from torchlda.cli import main
from torchlda.cli.parser import parse
from torchlda.products.synthetic import SyntheticSea

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = ["steps=150", "figures=[]", "pictures=0"]
SMALL_OCEAN = [
    "flow={class: QuasiGeostrophicFlow, points: 16, size: 40, spin_up: 0}",
    *(f"models.{name}.data={{flow: truth, duration: 60, interval: 0.5, kmax: 2}}" for name in ("linear", "hybrid")),
    *["models.hybrid.epochs=1", "models.hybrid.batches=1", "models.hybrid.horizon=2", "filter.members=8"],
    *["steps=8", "burn_in=2", "every=2", "leads=1", "pictures=0"],
]


def blocks(language, pages=PAGES):
    return re.findall(rf"```{language}\n(.*?)```", "".join(x.read_text(encoding="utf-8") for x in pages), re.DOTALL)


@pytest.fixture(autouse=True)
def _inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [x for x in PAGES if blocks("python", [x])], ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page):
    SyntheticSea.make(5, 12).fixes.to_csv("tracks.csv", index=False)
    exec("\n".join(blocks("python", [page])), names := {"__name__": "example"})
    assert "lda" in names


@pytest.mark.filterwarnings("ignore::torchlda.FilterWarning")
def test_the_manuals_configs_run():
    rows = []
    for block, overrides in zip(blocks("yaml"), [SMALL, SMALL, SMALL_OCEAN], strict=True):
        Path("mine.yaml").write_text(block)
        rows.append(len(lda.run_experiment("mine.yaml", overrides).rows))
    assert rows == [20, 4, 2]


def test_the_manuals_commands_run():
    """Those that `run` an experiment are only parsed, since they are long or need a cluster."""
    fixes = SyntheticSea.make(10, 12, lon=-68.5, lat=48.7).fixes
    fixes.time += pd.Timestamp("2020-09-12") - fixes.time.min()
    Path("tracks").mkdir()
    for path in "tracks.csv", "tracks/all.csv":
        fixes.to_csv(path, index=False)
    lines = re.findall(r"(?:^| )torchlda ([^#\n]+)", "".join(blocks("sh")), re.MULTILINE)
    for words in map(str.split, dict.fromkeys(map(str.strip, lines))):
        assert parse(words).config if words[0] == "run" else main(words) == 0
    assert Path("paths.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (file or page.name)
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
