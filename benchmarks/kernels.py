"""Time the backends against each other, the memory floor and SciPy, on one thread."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.signal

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
    print_table,
    time_in_turn,
)
from _shapes import CONTROL_RATE, SAMPLE_RATE, Shape

# The reference's time for a sample does not depend on the length, and is long.
REFERENCE_SAMPLES = 4_000
FIRST_CALL = """
import time
start = time.perf_counter()
import allpole
allpole.forward([1.0, 0.0, 0.0, 0.0], [-0.5, 0.25])
print(time.perf_counter() - start)
"""

Call = Callable[[], Any]
Row = dict[str, Any]


def inputs(shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return shape.signal(0), shape.coefficients(), shape.signal(1)


def calls(backend: str, arrays: tuple[Any, ...], hop: int | None = None) -> tuple[Call, Call]:
    """Return `forward`, and `forward` with its gradients, on the backend's own kind of array."""
    if backend == "torch":
        import torch

        torch.set_num_threads(1)
        x, a, grad_y = map(torch.from_numpy, arrays)
        leaves = x.detach().requires_grad_(), a.detach().requires_grad_()

        def through_autograd() -> tuple[Any, ...]:
            y = allpole.forward(*leaves, hop=hop)
            return y, *torch.autograd.grad(y, leaves, grad_y)

        return partial(allpole.forward, x, a, hop=hop), through_autograd

    x, a, grad_y = map(sys.modules["cupy"].asarray, arrays) if backend == "cupy" else arrays
    forward = partial(allpole.forward, x, a, hop=hop, backend=backend)

    def step() -> tuple[Any, ...]:
        y = forward()
        return y, *allpole.adjoint(grad_y, a, y, hop=hop, backend=backend)[:2]

    return (finished(forward), finished(step)) if backend == "cupy" else (forward, step)


def finished(call: Call) -> Call:
    """A CUDA call returns once its kernels are queued; wait until they have run."""

    def wait() -> Any:
        result = call()
        sys.modules["cupy"].cuda.get_current_stream().synchronize()
        return result

    return wait


def floor_calls(x: np.ndarray, a: np.ndarray, grad_y: np.ndarray) -> tuple[Call, Call]:
    """Read the inputs and write new outputs of the same size, with no filtering."""

    def forward() -> np.ndarray:
        a.max()
        return x.copy()

    def step() -> tuple[np.ndarray, ...]:
        y = forward()
        y.max()
        return y, grad_y.copy(), a.copy()

    return forward, step


def peak_bytes(backend: str, call: Call) -> int | None:
    if backend != "cupy":
        return peak_resident_bytes(call)
    cupy = sys.modules["cupy"]
    pool = cupy.cuda.MemoryPool()
    with cupy.cuda.using_allocator(pool.malloc):
        call()
    return pool.total_bytes()


def across_backends(shape: Shape, backends: list[str]) -> list[Row]:
    short = shape._replace(samples=min(shape.samples, REFERENCE_SAMPLES))
    full_arrays, short_arrays = inputs(shape), inputs(short)
    timed = {"numpy": calls("numpy", short_arrays, shape.hop)}
    expected, tolerance = timed["numpy"][1](), shape.tolerance(shape.hop or 1)
    for name in backends:
        found = calls(name, short_arrays, shape.hop)[1]()
        for ours, reference in zip(found, expected, strict=True):
            check_agreement(f"{shape.label}, {name}", ours, reference, tolerance)
        timed[name] = calls(name, full_arrays, shape.hop)
    timed["floor"] = floor_calls(*full_arrays)
    forward_s, step_s = (time_in_turn({n: c[i] for n, c in timed.items()}) for i in (0, 1))
    rows = []
    for name, (_, step) in timed.items():
        samples = shape.batch * (short if name == "numpy" else shape).samples
        rows.append(
            {
                "shape": shape.label,
                "backend": name,
                "forward_ns": 1e9 * forward_s[name] / samples,
                "step_ns": 1e9 * step_s[name] / samples,
                "peak_bytes": None if name == "numpy" else peak_bytes(name, step),
            }
        )
    for row in rows:
        row["times_numpy_speed"] = rows[0]["step_ns"] / row["step_ns"]
        row["times_floor_time"] = row["step_ns"] / rows[-1]["step_ns"]
    return rows


def against_scipy(shape: Shape) -> Row:
    x, a = shape.signal(0), shape.coefficients()[0, 0].copy()
    one = np.ones(1, shape.dtype)
    filters = {
        "allpole_s": partial(allpole.forward, x, a),
        "scipy_s": partial(scipy.signal.lfilter, one, np.concatenate([one, a]), x),
    }
    check_agreement(shape.label, *(call() for call in filters.values()), shape.tolerance())
    return {"shape": shape.label, **time_in_turn(filters, rounds=9)}


def tenfold(shape: Shape) -> Row:
    """Both lengths are too long for the processor's caches, so that only the algorithm shows."""
    lengths = {"short": shape, "long": shape._replace(samples=10 * shape.samples)}
    steps = {name: calls("numba", inputs(s), s.hop)[1] for name, s in lengths.items()}
    seconds = time_in_turn(steps)
    short_bytes, long_bytes = map(peak_resident_bytes, steps.values())
    memory = long_bytes / short_bytes if short_bytes and long_bytes else None
    return {"shape": shape.label, "time": seconds["long"] / seconds["short"], "memory": memory}


def decaying_tail_ratio() -> float:
    """The time for an impulse, whose response dies away into subnormals, over that for noise."""
    noise, a = Shape(1, 1_000_000, 1, "float32").signal(0), np.float32([-0.99])
    impulse = 0 * noise
    impulse[0, 0] = 1
    signals = {"impulse": impulse, "noise": noise}
    seconds = time_in_turn({name: partial(allpole.forward, x, a) for name, x in signals.items()})
    return seconds["impulse"] / seconds["noise"]


def first_call_s() -> dict[str, float]:
    """Import and filter in a new process, with an empty kernel cache and then a filled one."""
    runs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            command, environment = [sys.executable, "-c", FIRST_CALL], {"NUMBA_CACHE_DIR": cache}
            run = partial(subprocess.check_output, command, env=os.environ | environment)
            runs.append((float(run()), float(run())))
    cold, warm = map(statistics.median, zip(*runs, strict=True))
    return {"cold": cold, "warm": warm}


def figure(value: float | None) -> str:
    return "-" if value is None else f"{float(f'{value:.3g}'):,g}"


def backend_cells(row: Row) -> dict[str, str]:
    return {
        "batch x samples x order": row["shape"],
        "backend": row["backend"],
        "forward": figure(row["forward_ns"]),
        "with adjoint": figure(row["step_ns"]),
        "speed / numpy's": figure(row["times_numpy_speed"]),
        "time / floor": figure(row["times_floor_time"]),
        "peak MB": format_megabytes(row["peak_bytes"]),
    }


def scipy_cells(row: Row) -> list[str]:
    ours, theirs = row["allpole_s"], row["scipy_s"]
    return [row["shape"], format_time(ours), format_time(theirs), f"{theirs / ours:.1f}x"]


def main() -> None:
    options = make_parser(__doc__).parse_args()
    os.environ["ALLPOLE_NUM_THREADS"] = "1"
    os.environ.pop("ALLPOLE_BACKEND", None)

    machine = hardware(["numpy", "numba", "scipy"])
    statuses = [s for s in allpole.list_backends() if s.name in ("numba", "cupy", "torch")]
    backends = [status.name for status in statuses if status.available]
    if "cupy" in backends:
        device = sys.modules["cupy"].cuda.runtime.getDeviceProperties(0)
        machine += f", {device['name'].decode()}"
    print(f"One thread. {machine}")
    for status in statuses:
        if not status.available:
            print(f"Skipped {status.name}: {status.reason}")

    print("\nNanoseconds a sample. The last three columns are for forward plus adjoint.\n")
    table = [row for s in SAMPLE_RATE + CONTROL_RATE for row in across_backends(s, backends)]
    print_rows([backend_cells(row) for row in table])
    constant = [against_scipy(shape) for shape in SAMPLE_RATE]
    header = ["constant coefficients", "allpole", "scipy.signal.lfilter", "ratio"]
    print_table(header, map(scipy_cells, constant))
    scaling = [tenfold(shape) for shape in (SAMPLE_RATE[1], CONTROL_RATE[1])]
    print_table(
        ["ten times the length", "time", "memory"],
        ([r["shape"], f"{figure(r['time'])}x", f"{figure(r['memory'])}x"] for r in scaling),
    )
    tail, first = decaying_tail_ratio(), first_call_s()
    print(f"A decaying tail takes {tail:.2f} times as long as noise.")
    print(f"Import and first call: {first['cold']:.2f} s cold, {first['warm']:.2f} s warm.")
    tables = {"backends": table, "scipy": constant, "ten_times_the_length": scaling}
    figures = {"decaying_tail_ratio": tail, "first_call_s": first}
    finish(options.json, {"hardware": machine} | tables | figures)


if __name__ == "__main__":
    main()
