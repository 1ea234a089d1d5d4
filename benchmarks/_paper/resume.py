"""Keeps finished work on disk, so that an interrupted experiment goes on where it stopped."""

import argparse
import hashlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")


def fingerprint(options: object, code: Iterable[Path], recordings: Path) -> str:
    """Return a digest of the options, the Python files under `code`, and the recordings."""
    digest = hashlib.sha256(repr(options).encode())
    sources = (path for folder in code for path in sorted(folder.rglob("*.py")))
    for path in (*sources, *sorted(recordings.iterdir())):
        if path.is_file():
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def once(args: argparse.Namespace, name: str, compute: Callable[[], Result]) -> Result:
    """Return what `compute` gave under this name in an earlier run, or else call it and keep that.

    The result passes through JSON either way, so a resumed run sees what a fresh one does.
    """
    path = args.kept / f"{name}.json"
    if not path.exists():
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(compute()))
        partial.replace(path)
    result: Result = json.loads(path.read_text())
    return result
