"""Reads the examples out of the docs, so that tests run what users copy."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def python_blocks(path):
    """Return the fenced Python blocks of a Markdown file, given relative to the repository."""
    text = (ROOT / path).read_text(encoding="utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, flags=re.DOTALL | re.MULTILINE)
