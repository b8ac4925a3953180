import re
from pathlib import Path

import pytest

from torchlda.experiments import files
from torchlda.experiments.config import Config
from torchlda.experiments.models import Models
from torchlda.experiments.sweep import batches_of, settings_of
from torchlda.mapping.synthetic import SyntheticSea

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: "\n".join(blocks)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("code", EXAMPLES.values(), ids=EXAMPLES)
def test_a_pages_examples_run_in_order(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SyntheticSea.make(5, 12).fixes.to_csv("tracks.csv", index=False)
    exec(code, names := {"__name__": "example"})
    assert "lda" in names


def test_the_manuals_configs_are_valid(tmp_path):
    pages = "".join(page.read_text(encoding="utf-8") for page in sorted((ROOT / "docs").glob("*.md")))
    blocks = re.findall(r"```yaml\n(.*?)```", pages, re.DOTALL)
    sizes = []
    for block in blocks:
        (tmp_path / "config.yaml").write_text(block)
        options, spec = Config.split(tree := files.read(tmp_path / "config.yaml"))
        settings = settings_of(spec, files.sweep_blocks(tree), Models(options.models, spec).named)
        batches = batches_of(settings, options.seed_list, options.batch_size)
        sizes.append([len(batch.seeds) for batch in batches])
    assert sizes == [[100], [1, 1, 1, 1], [2, 2]]
