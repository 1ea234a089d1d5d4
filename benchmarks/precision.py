"""Rounding error against pole radius and order, and the time that `stability` takes."""

from functools import partial, reduce

import numpy as np
from scipy import signal

import allpole
from _measure import finish, hardware, make_parser, print_table, time_in_turn

RADII = (0.9, 0.98, 0.99, 0.999)
ORDERS = (2, 4, 6, 8, 16)
LENGTH = 48_000


def sections(layout, radius, order):
    """The denominators of the biquads, with their leading 1, in extended precision."""
    pairs = np.arange(order // 2, dtype=np.longdouble)
    angles = np.pi * (2 * pairs + 1.3) / (order + 1) if layout == "spread" else 0 * pairs
    radius = np.longdouble(radius)
    return [np.array([1, -2 * radius * np.cos(angle), radius**2]) for angle in angles]


def relative_error(layout, radius, order, dtype, in_sections):
    """The error of rounding the coefficients to `dtype` and filtering in it."""
    biquads = sections(layout, radius, order)
    x = np.random.default_rng(0).standard_normal(LENGTH).astype(np.float32)
    exact = reduce(lambda y, a: signal.lfilter([1], a, y), biquads, x)
    x = x.astype(dtype) * dtype(2.0**-100)  # Leaves float32 room for the largest gains.
    for a in biquads if in_sections else [reduce(np.convolve, biquads)]:
        x = allpole.forward(x, a[1:].astype(dtype))
    with np.errstate(all="ignore"):
        error = np.linalg.norm(x.astype(np.longdouble) * 2.0**100 - exact) / np.linalg.norm(exact)
    return float(error) if error < 1 else None


def error_table(title, layout, in_sections=False):
    def in_both_types(radius, order):
        types = np.float32, np.float64
        return [relative_error(layout, radius, order, dtype, in_sections) for dtype in types]

    def cell(pair):
        return " / ".join("lost" if error is None else f"{error:.0e}" for error in pair)

    errors = {radius: {order: in_both_types(radius, order) for order in ORDERS} for radius in RADII}
    print(f"{title}: relative RMS error, float32 / float64\n")
    rows = [[radius, *map(cell, by_order.values())] for radius, by_order in errors.items()]
    print_table(["radius", *(f"order {order}" for order in ORDERS)], rows)
    return errors


def time_table():
    length, results = 1_323_000, []
    x = np.random.default_rng(0).standard_normal(length).astype(np.float32)
    for order, hop in [(2, 1), (2, 256), (6, 1), (16, 256)]:
        drift = np.linspace(0, 300, -(-length // hop))[:, None] * np.linspace(1, 2, order)
        a = allpole.design.stable_coefficients(0.5 * np.sin(drift)).astype(np.float32)
        calls = {
            "stability": partial(allpole.stability, a, hop=hop, length=length),
            "forward": partial(allpole.forward, x, a, hop=hop),
        }
        results.append({"order": order, "hop": hop} | time_in_turn(calls, rounds=3))
    print(f"Time on {length:,} samples\n")
    rows = [
        [r["order"], r["hop"], f"{r['stability'] * 1e3:.0f}", f"{r['forward'] * 1e3:.1f}"]
        for r in results
    ]
    print_table(["order", "hop", "stability, ms", "forward, ms"], rows)
    return results


def main():
    options = make_parser(__doc__).parse_args()
    if np.finfo(np.longdouble).eps >= np.finfo(np.float64).eps:
        raise SystemExit("The reference needs a long double wider than float64, as on x86 Linux.")
    print(hardware(["numpy", "numba"]), end="\n\n")
    results = {
        "spread": error_table("Poles spread round the circle", "spread"),
        "coincident": error_table("All poles at one real point", "coincident"),
        "sections": error_table("The same, run as biquads", "coincident", in_sections=True),
        "time": time_table(),
    }
    finish(options.json, results)


if __name__ == "__main__":
    main()
