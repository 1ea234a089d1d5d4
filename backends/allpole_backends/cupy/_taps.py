"""Launches the kernels with no recursion: the FIR filter, and what the derivatives need."""

import math

from allpole.protocol import Array
from allpole_backends.cupy._kernels import WARP, instantiate, wide
from allpole_backends.cupy._launcher import Launcher
from allpole_backends.cupy._operands import Reduction, Timeline, strided

_BLOCK = 256
_TERMS_PER_THREAD = 64
_MOST_PIECES = 1024
_THREADS_WANTED = 2**16


def fir(launcher: Launcher, x: Array, b: Array, state: Array, y: Array, time: Timeline) -> None:
    """Fill `y` with the FIR filter's output."""
    batch = y.shape[:-1]
    operands = [strided(array, batch) for array in (x, b, state)]
    kernel = instantiate("taps.cu", "fir", _BLOCK, y.dtype)
    launcher.launch(kernel, y.size, _BLOCK, *operands, y, time, math.prod(batch), state.shape[-1])


def fir_transposed(
    launcher: Launcher, grad_y: Array, b: Array, grad_state: Array, grad_x: Array, time: Timeline
) -> None:
    """Fill `grad_state` and `grad_x` with the FIR filter's gradients."""
    batch, items = grad_x.shape[:-1], grad_x.size + grad_state.size
    operands = [strided(array, batch) for array in (grad_y, b, grad_state, grad_x)]
    kernel = instantiate("taps.cu", "fir_transposed", _BLOCK, grad_x.dtype)
    launcher.launch(kernel, items, _BLOCK, *operands, time, math.prod(batch), grad_state.shape[-1])


def tangent_drive(
    launcher: Launcher, dx: Array, da: Array, y: Array, state: Array, drive: Array, time: Timeline
) -> None:
    """Fill `drive` with the signal whose filtering is the tangent."""
    batch = drive.shape[:-1]
    operands = [strided(array, batch) for array in (dx, da, y, state)]
    kernel = instantiate("taps.cu", "tangent_drive", _BLOCK, drive.dtype)
    rows, order = math.prod(batch), da.shape[-1]
    launcher.launch(kernel, drive.size, _BLOCK, *operands, drive, time, rows, order)


def smooth_slopes(
    launcher: Launcher, x: Array, attack: Array, release: Array, y: Array, state: Array
) -> Array:
    """Return each step's linear coefficient, and its derivatives in x, attack and release."""
    batch, slopes = y.shape[:-1], launcher.empty((4, *y.shape), y.dtype)
    operands = [strided(array, batch) for array in (x, attack, release, y, state)]
    kernel = instantiate("taps.cu", "smooth_slopes", _BLOCK, y.dtype)
    launcher.launch(kernel, y.size, _BLOCK, *operands, slopes, y.shape[-1], math.prod(batch))
    return slopes


def coefficient_gradient(
    launcher: Launcher,
    grad: Array,
    signal: Array,
    state: Array,
    shape: tuple[int, ...],
    time: Timeline,
    *,
    feedback: bool,
) -> Array:
    """Return the gradient in coefficients of `shape` that multiply the past of `signal`."""
    batch, dtype = grad.shape[:-1], grad.dtype
    result = launcher.empty(shape, dtype)
    if result.size == 0:
        return result
    shared = [axis for axis, size in enumerate(batch) if shape[axis] != size]
    order = [axis for axis in range(len(batch)) if axis not in shared] + shared
    plan = _plan(result.size, shape[-1], math.prod(batch[axis] for axis in shared), time)
    parts = plan.groups * plan.pieces
    sums = result if parts == 1 else launcher.empty((parts, plan.outputs), wide(dtype))

    operands = [strided(array, batch, order) for array in (grad, signal, state)]
    kernel = instantiate("taps.cu", "correlate", _BLOCK, dtype, sums.dtype)
    launcher.launch(kernel, sums.size, _BLOCK // plan.team, *operands, sums, time, plan, feedback)
    if parts > 1:
        kernel, team = instantiate("taps.cu", "add_parts", _BLOCK, dtype), _team(parts)
        launcher.launch(kernel, result.size, _BLOCK // team, sums, result, result.size, parts, team)
    return result


def _plan(outputs: int, taps: int, sharers: int, time: Timeline) -> Reduction:
    """Split long sums over time, and over the batch too if that leaves too few threads."""
    samples = min(time.length, 2 * time.hop if time.ramp else time.hop)
    team = _team(samples)
    pieces = max(1, min(samples // (team * _TERMS_PER_THREAD), _MOST_PIECES))
    groups = min(
        sharers * samples // _TERMS_PER_THREAD, _THREADS_WANTED // (outputs * team * pieces)
    )
    return Reduction(outputs, taps, sharers, max(1, min(groups, sharers)), pieces, team)


def _team(terms: int) -> int:
    """A whole warp reads a long sum's terms side by side; a short sum is one thread's work."""
    return WARP if terms >= WARP else 1
