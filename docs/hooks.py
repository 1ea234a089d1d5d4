"""For MkDocs: adds the pages at the top of the repository, and typesets the equations."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    for source, page in _PAGES.items():
        text = (_ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        for other, renamed in _PAGES.items():
            text = text.replace(f"]({other}", f"]({renamed}")
        files.append(File.generated(config, page, content=text))
    files.append(File.generated(config, "CITATION.cff", abs_src_path=str(_ROOT / "CITATION.cff")))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the site needs no script for it."""

    def typeset(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2]).strip()
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return _EQUATION.sub(typeset, content)
