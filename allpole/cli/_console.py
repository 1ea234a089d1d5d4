"""What commands print: results on standard output, progress and warnings on standard error.

Text is never read as Rich markup, so file names are safe to pass.
"""

import argparse
import json
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

_PIPE_COLUMNS = 10_000  # In a pipe, a row stays on one line.


def add_json_option(parser: argparse.ArgumentParser) -> None:
    """Add `--json`, which sets `args.json`."""
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def add_audio_output(parser: argparse.ArgumentParser) -> None:
    """Add OUT and `--subtype`."""
    parser.add_argument("output", metavar="OUT", help="where to write; its suffix picks the format")
    parser.add_argument(
        "--subtype", help="the sample format, such as PCM_16 or PCM_24 (default: 32-bit float)"
    )


def print_json(report: Any) -> None:
    """Print strict JSON. Arrays become lists, paths strings, and NaN and infinities null."""
    print(json.dumps(_plain(report), indent=2, allow_nan=False))


def print_line(text: str = "") -> None:
    """Print one line of a report."""
    print(_printable(text, sys.stdout))


def print_notice(kind: str, text: str) -> None:
    """Print "allpole: `kind`: `text`" on standard error, as one line."""
    line = " ".join(part.strip() for part in text.splitlines())
    print(_printable(f"allpole: {kind}: {line}", sys.stderr), file=sys.stderr)


def warn(text: str) -> None:
    """Print a warning, which leaves JSON on standard output intact."""
    print_notice("warning", text)


def print_table(rows: Iterable[Sequence[object]], *, headers: Sequence[str] = ()) -> None:
    """Print aligned columns. Without headers, this suits rows of a label and a value."""
    table = Table(
        *headers,
        box=box.SIMPLE_HEAD if headers and sys.stdout.isatty() else None,
        show_header=bool(headers),
        show_edge=False,
        pad_edge=False,
    )
    for row in rows:
        table.add_row(*(_printable(str(cell), sys.stdout) for cell in row))
    for column in table.columns:
        column.overflow = "fold"
    console = _console(sys.stdout)
    with console.capture() as capture:
        console.print(table)
    for line in capture.get().splitlines():
        print(line.rstrip())


@contextmanager
def progress(description: str, status: str = "") -> Iterator[Callable[..., None]]:
    """Show a bar while the block runs, if standard error is a terminal.

    Yields `update(done, status)`: the share done, or None if unknown, and the text after the bar.
    """
    display = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[status]}", markup=False),
        console=_console(sys.stderr),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    )
    task = display.add_task(_printable(description, sys.stderr), total=None, status="")

    def update(done: float | None, status: str = "") -> None:
        total = None if done is None else 1
        display.update(task, completed=done, total=total, status=_printable(status, sys.stderr))

    # Older releases of Rich print an empty line even for a display that is disabled.
    with display if sys.stderr.isatty() else nullcontext():
        update(None, status)
        yield update


def _console(stream: TextIO) -> Console:
    width = None if stream.isatty() else _PIPE_COLUMNS
    return Console(file=stream, width=width, markup=False, emoji=False, highlight=False)


def _printable(text: str, stream: TextIO) -> str:
    """Escape control characters, and whatever the stream's encoding lacks."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
