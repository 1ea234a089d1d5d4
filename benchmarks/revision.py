"""Time this checkout against any git revision, in turn in one process, on one thread.

    python benchmarks/revision.py [REVISION] [--only TEXT]

Each step is forward plus backward through autograd, on slowly moving resonant filters. The targets
are for the default revision, and the exit status is 1 if one is missed. Every filter is also run on
input that cannot be cut in time.
"""

import importlib
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import allpole
from _measure import (
    check_agreement,
    finish,
    format_megabytes,
    format_time,
    hardware,
    make_parser,
    peak_resident_bytes,
    print_rows,
    run_python,
    time_in_turn,
)
from _shapes import Shape

RELEASE, OTHER_NAME = "aa5ea08", "earlier"
LONG = 1_323_000
NO_SLOWER, SHORT_BLOCK = 0.95, 1 / 1.1  # Two timings of the same code differ by up to 5%.
LEAST_THREAD_GAIN, MOST_MEMORY, MOST_COMPILE_TIME = 1.5, 1.1, 2 / 3
FIRST_STEP = """
import os, sys, time
os.environ["NUMBA_CACHE_DIR"] = sys.argv[1]
sys.path.insert(0, sys.argv[2])
import numba, numpy as np, {name} as library
x, a = np.ones(({0}, {1}), "{3}"), np.full(({0}, -(-{1} // ({4} or 1)), {2}), 0.01, "{3}")
start = time.perf_counter()
library.adjoint(x, a, library.forward(x, a, hop={4}), hop={4})
print(time.perf_counter() - start)
"""


class Job(NamedTuple):
    label: str
    least: float
    method: str
    arrays: list[np.ndarray]
    hop: int | None = None
    on_tensors: bool = True


def import_revision(revision: str, folder: Path) -> Any:
    """Import a revision under another name, so that it shares no module or operator with ours."""
    command = ["git", "-C", Path(__file__).parents[1], "archive", revision, "allpole", "backends"]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
        for member in archive:
            if member.name.endswith(".py"):
                path = folder / member.name.removeprefix("backends/").replace("allpole", OTHER_NAME)
                path.parent.mkdir(parents=True, exist_ok=True)
                source = archive.extractfile(member).read()
                path.write_bytes(source.replace(b"allpole", OTHER_NAME.encode()))
    sys.path.insert(0, str(folder))
    return importlib.import_module(OTHER_NAME)


def all_pole(shape: Shape, least: float = NO_SLOWER) -> Job:
    return Job(shape.label, least, "forward", [shape.signal(0), shape.resonant()], shape.hop)


def biquad(shape: Shape, *, constant: bool) -> Job:
    rows = [shape.coefficients(1, 1), shape.resonant()]
    arrays = [shape.signal(0), *(each[0, 0] if constant else each for each in rows)]
    label = f"{'constant' if constant else 'varying'} `iir`, {shape.label}"
    return Job(label, NO_SLOWER, "iir", arrays)


def smoother(attack: float, release: float) -> Job:
    # A few levels, held for random spans: the gain is never within rounding of a switch.
    gain = np.where(Shape(1, LONG, 1, "float32").signal(0) > 0.5, *np.float32([0.8, 0.2]))
    label = f"`smooth`, 1 x {LONG:,} float32, release {release:g}"
    return Job(label, NO_SLOWER, "smooth", [gain, *np.float32([[attack], [release]])])


def hard_jobs(job: Job) -> Iterator[Job]:
    x, *middle, a = job.arrays
    integrator, burst, spoilt = np.zeros_like(a), x.copy(), x.copy()
    integrator[..., 0], burst[:, 1000:], spoilt[:, LONG // 2] = -1, 0, np.nan
    cases = {"integrator": [x, *middle, integrator], "burst": [burst, *middle, a]}
    for name, arrays in (cases | {"NaN": [spoilt, *middle, a]}).items():
        yield job._replace(label=f"{job.label}, {name}", arrays=arrays)


def jobs() -> Iterator[Job]:
    long = [
        all_pole(Shape(1, LONG, 1, "float32")),
        biquad(Shape(1, LONG, 2, "float32"), constant=True),
        all_pole(Shape(1, LONG, 6, "float64", 441)),
    ]
    yield from long
    yield biquad(Shape(2, LONG, 2, "float32"), constant=True)
    yield all_pole(Shape(32, 24_000, 22, "float32", 240))
    yield all_pole(Shape(16, 24_000, 48, "float32", 240))
    yield from (smoother(0.2, 0.1), smoother(0.01, 0.0005))
    short = all_pole(Shape(1, 256, 2, "float32"), SHORT_BLOCK)
    yield short
    yield short._replace(label=f"{short.label}, NumPy, forward", on_tensors=False)
    yield all_pole(Shape(34, 6_000, 2, "float32"))
    yield all_pole(Shape(34, 6_000, 2, "float32", 32))
    yield all_pole(Shape(1, LONG, 6, "float64"))
    yield all_pole(Shape(32, 24_000, 22, "float32"))
    yield biquad(Shape(34, 6_000, 2, "float32"), constant=True)
    yield biquad(Shape(34, 6_000, 2, "float32"), constant=False)
    yield biquad(Shape(1, LONG, 2, "float32"), constant=False)
    for job in long:
        yield from hard_jobs(job)
    yield smoother(0.01, 1e-5)


def step_of(library: Any, job: Job) -> Callable[[], Any]:
    function = partial(getattr(library, job.method), **({"hop": job.hop} if job.hop else {}))
    if not job.on_tensors:
        return partial(function, *job.arrays)
    leaves = [torch.tensor(array, requires_grad=True) for array in job.arrays]
    grad_y = torch.randn(leaves[0].shape, generator=torch.Generator().manual_seed(1)).to(leaves[0])

    def step() -> tuple[torch.Tensor, ...]:
        y = function(*leaves)
        return y, *torch.autograd.grad(y, leaves, grad_y)

    return step


def compare(job: Job, other: Any, rounds: int, misses: list[str]) -> dict[str, str]:
    steps = {"ours": step_of(allpole, job), "theirs": step_of(other, job)}
    # A resonance magnifies rounding a thousandfold at most, and so does a sum of a million terms.
    tolerance = 1e4 * float(np.finfo(job.arrays[0].dtype).eps)
    torch.set_num_threads(1)
    for results in zip(*(step() for step in steps.values()), strict=True):
        marked = (torch.as_tensor(each).nan_to_num(1) for each in results)
        check_agreement(job.label, *marked, tolerance)
    peaks = [peak_resident_bytes(step) for step in steps.values()]
    times = time_in_turn(
        steps | {"two": steps["ours"]},
        rounds=rounds,
        burst_s=0.1,
        before_turn=lambda name: torch.set_num_threads(1 + (name == "two")),
    )
    ratio, gain = times["theirs"] / times["ours"], times["ours"] / times["two"]
    misses += [job.label] * (ratio < job.least)
    misses += ["two threads"] * (job.label.endswith("hop 441") and gain < LEAST_THREAD_GAIN)
    if peaks[0] and peaks[1] and peaks[0] > MOST_MEMORY * peaks[1] + 2**18:
        misses.append(f"the memory of {job.label}")
    return {
        "batch x samples x order": job.label,
        "now": format_time(times["ours"]),
        "then": format_time(times["theirs"]),
        "ratio": f"{ratio:.2f}x",
        "target": f"{job.least:.2g}x",
        "two threads": f"{gain:.2f}x",
        "peak MB, now / then": " / ".join(map(format_megabytes, peaks)),
    }


def compile_times(shape: Shape, folder: Path, misses: list[str]) -> dict[str, Any]:
    seconds = []
    for name in ("allpole", OTHER_NAME):
        with tempfile.TemporaryDirectory() as cache:
            printed, _ = run_python("-c", FIRST_STEP.format(*shape, name=name), cache, folder)
        seconds.append(float(printed))
    misses += [f"compiling {shape.label}"] * (seconds[0] > MOST_COMPILE_TIME * seconds[1])
    return {"first step, empty cache": shape.label, "now, s": seconds[0], "then, s": seconds[1]}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("revision", nargs="?", default=RELEASE)
    parser.add_argument("--only", default="", help="run the rows whose label matches this pattern")
    parser.add_argument("--rounds", type=int, default=7, help="turns that each side takes")
    options = parser.parse_args()
    os.environ.pop("ALLPOLE_NUM_THREADS", None)
    print(f"Against {options.revision}. {hardware(['torch', 'numba'])}\n", flush=True)
    misses: list[str] = []
    with tempfile.TemporaryDirectory() as name:
        other = import_revision(options.revision, Path(name))
        chosen = (job for job in jobs() if re.search(options.only, job.label))
        tables = [[compare(job, other, options.rounds, misses) for job in chosen]]
        if not options.only:
            shapes = [Shape(1, 256, 2, "float32"), Shape(34, 6_000, 2, "float32")]
            shapes += [Shape(1, 240_000, 22, "float32", 240), Shape(16, 24_000, 48, "float32", 240)]
            tables.append([compile_times(shape, Path(name), misses) for shape in shapes])
    for table in tables:
        print_rows(table, digits=3)
    finish(options.json, tables, misses if options.revision == RELEASE else [])


if __name__ == "__main__":
    main()
