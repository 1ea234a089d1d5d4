import re
import subprocess

from support.doc_examples import ROOT
from support.export_hosts import RELEASE, export, needs_compiler


@needs_compiler
def test_the_example_compiles_with_an_exported_header(tmp_path):
    page = (ROOT / "docs/plugins.md").read_text(encoding="utf-8")
    (tmp_path / "main.cpp").write_text(re.search(r"```cpp\n(.*?)```", page, re.DOTALL)[1])
    export(RELEASE / "phaser.json", tmp_path / "Clone.hpp")
    flags = "-std=c++17 -Wall -Wextra -Wpedantic -Werror -fsyntax-only main.cpp Clone.hpp"
    assert subprocess.run(["g++", *flags.split()], cwd=tmp_path).returncode == 0
