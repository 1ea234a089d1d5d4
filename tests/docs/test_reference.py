"""The API reference has every public name, and the examples in its docstrings are right."""

import doctest
import importlib
import inspect
import re

import numpy as np
import pytest
import torch

import allpole
from support.doc_examples import ROOT

MODULES = "design compat compat.torchaudio compat.torchcomp models fitting verify protocol"
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (allpole, *(importlib.import_module(f"allpole.{m}") for m in MODULES.split()))
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
EXAMPLES = [name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")]


def test_the_reference_lists_the_public_names():
    pages = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/api/*.md"))
    listed = re.findall(r"^(?:::: |- `)(allpole\.[\w.]+)", pages, re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_docstrings_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name.rpartition(".")[0])
    names = {each: getattr(module, each) for each in module.__all__}
    names |= {"allpole": allpole, "np": np, "torch": torch}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert (results.failed, results.attempted > 0) == (0, True)
