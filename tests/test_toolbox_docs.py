import pytest

import allpole
from doc_examples import ROOT, python_blocks


@pytest.mark.parametrize("page", ["design", "frequency-sampling", "scipy", "stability"])
def test_examples_run_and_print_what_the_page_shows(page, capsys):
    path, variables = f"docs/{page}.md", {}
    blocks = python_blocks(path)
    assert blocks
    with allpole.use_backend("numpy"):
        for block in blocks:
            exec(block, variables)
    assert capsys.readouterr().out in (ROOT / path).read_text(encoding="utf-8")
