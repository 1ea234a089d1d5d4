import re

import matplotlib
import pytest

from support.doc_examples import ROOT, python_blocks


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("tutorial", 4), ("svf", 1), ("delays", 2)])
def test_a_guide_runs_and_draws_the_pictures_that_it_shows(name, count, tmp_path, monkeypatch):
    page = f"docs/{name}.md"
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    exec("\n".join(python_blocks(page)), {})
    shown = re.findall(r"\(pictures/(.*)\)", (ROOT / page).read_text(encoding="utf-8"))
    assert len(shown) == count
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(shown)
