import re

import matplotlib
import pytest

from support.doc_examples import ROOT, python_blocks

PAGE = "docs/tutorial.md"


@pytest.mark.slow
def test_the_tutorial_runs_and_draws_the_pictures_that_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    exec("\n".join(python_blocks(PAGE)), {})
    shown = re.findall(r"\(pictures/(.*)\)", (ROOT / PAGE).read_text(encoding="utf-8"))
    assert len(shown) == 4
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(shown)
