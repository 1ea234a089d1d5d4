"""What every benchmark shares: options, timing, agreement checks, peak memory and tables."""

import argparse
import ctypes
import gc
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from allpole._core.operands import on_host
from allpole_backends.numba._outputs import spare_blocks

Name = TypeVar("Name")


def make_parser(docstring: str, data: str | None = None) -> argparse.ArgumentParser:
    """Return a parser with --json and, if `data` says what that folder holds, DATA."""
    parser = argparse.ArgumentParser(description=docstring.splitlines()[0])
    if data:
        parser.add_argument("data", type=Path, help=f"the folder that holds {data}")
    parser.add_argument("--json", type=Path, help="also write the results here")
    return parser


def run_python(*arguments: object) -> tuple[str, float]:
    """Return what a new Python prints, and the seconds from its start to its exit."""
    started = time.perf_counter()
    printed = subprocess.check_output([sys.executable, *map(str, arguments)], text=True)
    return printed, time.perf_counter() - started


def time_in_turn(
    calls: Mapping[Name, Callable[[], object]],
    *,
    rounds: int = 5,
    burst_s: float = 0.03,
    before_turn: Callable[[Name], object] = lambda name: None,
) -> dict[Name, float]:
    """Return each call's median time in seconds.

    The calls take turns, so a change in the machine's speed reaches all alike. A turn repeats
    its call for `burst_s`, as a training loop would. The first call of each is not timed.
    """
    for name, call in calls.items():
        before_turn(name)
        call()
    samples: dict[Name, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            before_turn(name)
            deadline = time.perf_counter() + burst_s
            while (start := time.perf_counter()) < deadline:
                call()
                samples[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in samples.items()}


def check_agreement(label: str, ours: Any, theirs: Any, tolerance: float) -> None:
    """Stop the benchmark unless two results agree to a relative L2 error of `tolerance`."""
    ours, theirs = (np.asarray(on_host(value), np.complex128) for value in (ours, theirs))
    if ours.shape != theirs.shape:
        raise SystemExit(f"{label}: the shapes differ, {ours.shape} and {theirs.shape}")
    error = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    if not error <= tolerance:
        raise SystemExit(f"{label}: the results differ by {error:.1e}, above {tolerance:.1e}")


def hardware(packages: Iterable[str] = ()) -> str:
    """Describe the machine and the versions of `packages` in one line."""
    processor = platform.processor() or platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    versions = [f"{name} {metadata.version(name)}" for name in packages]
    python = f"Python {platform.python_version()}"
    return ", ".join([processor, f"{os.cpu_count()} CPUs", platform.system(), python, *versions])


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print an aligned Markdown table, fit for both a terminal and the docs."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(len(row[column]) for row in cells) for column in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        padded = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print(f"| {' | '.join(padded)} |")
    print(flush=True)


def print_rows(rows: Sequence[Mapping[str, object]], digits: int = 6) -> None:
    """Print a table whose header is the rows' keys."""
    print_table(list(rows[0]), ([_cell(value, digits) for value in row.values()] for row in rows))


def _cell(value: object, digits: int) -> object:
    return f"{value:.{digits}g}" if isinstance(value, float) else value


def print_columns(corner: str, columns: Mapping[str, Mapping[str, object]]) -> None:
    """Print a table with a column for each mapping, and a row for each of their keys."""
    labels = next(iter(columns.values()))
    rows = ([label, *(_cell(each[label], 4) for each in columns.values())] for label in labels)
    print_table([corner, *columns], rows)


def finish(path: Path | None, results: object, misses: Sequence[str] = ()) -> None:
    """Write the results, if a path was given, and exit with status 1 if a target was missed."""
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(results, indent=2) + "\n")
    if misses:
        raise SystemExit(f"Missed: {'; '.join(misses)}")


def peak_resident_bytes(call: Callable[[], object]) -> int | None:
    """Return how far a call raises the resident memory, or None where Linux cannot tell us."""

    def status_bytes(field: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])

    gc.collect()
    spare_blocks.clear()  # Memory that allpole kept from an earlier call counts too.
    try:
        ctypes.CDLL(None).malloc_trim(0)  # Or the call would reuse freed memory unseen.
        Path("/proc/self/clear_refs").write_text("5")
    except (OSError, AttributeError, TypeError):
        return None
    before = status_bytes("VmRSS")
    call()
    return status_bytes("VmHWM") - before


def format_time(seconds: float) -> str:
    if seconds < 0.9995e-3:
        return f"{seconds * 1e6:.3g} µs"
    return f"{float(f'{seconds * 1e3:.3g}'):g} ms"


def format_megabytes(size_bytes: int | None) -> str:
    return "-" if size_bytes is None else f"{size_bytes / 1e6:.1f}"
