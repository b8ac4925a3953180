import re
from pathlib import Path

import pytest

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
