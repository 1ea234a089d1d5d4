"""The gradient in a row of coefficients: a segment's dot products with the signal's past."""

from typing import Any

from allpole_backends.numba._compile import keep_small, subroutine
from allpole_backends.numba.vectors._memory import load, window
from allpole_backends.numba.vectors._registers import conjugated, scaled


@subroutine
def sum_segment(zeros: Any, grads: Any, signal: Any, span: Any, step: float) -> Any:
    """Return the sums of `grads[n] * conj(signal[n - 1 - i])`, and the next row's share of them.

    `zeros` has a zero for each `i`. `span` is the segment's first sample, its end, and the sample
    at which the next row's weight, which grows by `step` a sample, is 0.
    """
    keep_small()
    first, stop, origin = span
    total = moment = zeros
    for n in range(stop - 1, first - 1, -1):
        # Summing the running total weighs each product by its distance from the first sample.
        moment = moment + total
        total = total + conjugated(window(signal, n, zeros)) * load(grads, n, 1)
    if not step:
        return total, zeros
    return total, scaled(moment, step) + scaled(total, (first - origin) * step)
