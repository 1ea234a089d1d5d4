"""Constant sections on a lone row, each in a vector lane and two samples behind the one before.

With one sample between them, each lane would wait for its neighbour's whole sum. While the wave
enters and leaves the signal, only the lanes that are inside it keep their new states.
"""

from typing import Any

from allpole_backends.numba._cascade import choose_step
from allpole_backends.numba._compile import Kernel, keep_small, subroutine
from allpole_backends.numba._layout import CARRIED, INNER_STEPS, STATE, A, B
from allpole_backends.numba._rows import ONWARDS, begin_call, is_wanted, locate, lone_row
from allpole_backends.numba._tails import end_tails
from allpole_backends.numba.vectors._memory import (
    advanced,
    lanes_of,
    load,
    on_stack,
    store,
    tile_of,
)
from allpole_backends.numba.vectors._registers import filled_like, joined, shifted_in
from allpole_backends.numba.vectors._routines import least

NAME, MIN_SECTIONS = "wavefront", 3
_TILE, _SKEW = 256, 2


@subroutine
def _gather(tile: Any, row: Any, step: int, sections: Any, count: int) -> None:
    """Give each section a lane. Spare lanes get zeros."""
    keep_small()
    for lane in range(lanes_of(tile)):
        for index in range(count):
            s = sections[0] + lane
            tile[index * lanes_of(tile) + lane] = row[s * step + index] if s < sections[1] else 0


def forward(lanes: int, taps: int, poles: int, transposed: bool, side: int) -> Kernel:
    """`side` sections run side by side. More take further passes, in place."""
    step, zeros = choose_step(taps, transposed)
    order = zeros + poles

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, _, count, _ = sizes
        (call, starts), like = begin_call(arrays, layout, 1, ONWARDS), tile_of(space, side)
        b, a, peaks = on_stack(like, taps), on_stack(like, poles), on_stack(like, 1)
        past, moved, outputs = on_stack(like, order), on_stack(like, order), on_stack(like, _TILE)
        steps = advanced(layout, INNER_STEPS)

        for row in range(first, end):
            locate(starts, layout, row, end)
            source, y = lone_row(call, "x", 1), lone_row(call, "y", 1)
            for group in range(0, count, side):
                used = least(side, count - group)
                _gather(b, lone_row(call, "b", 1), steps[B], (group, count), taps)
                _gather(a, lone_row(call, "a", 1), steps[A], (group, count), poles)
                _gather(past, lone_row(call, "state", 1), steps[STATE], (group, count), order)
                now, lag = 0, _SKEW * (used - 1)
                newer = older = filled_like(load(b, 0, 1), 0)
                while now < length + lag:
                    is_inside = lag <= now < length
                    samples = least(_TILE, length - now) if is_inside else 1
                    inputs = advanced(source, least(now, length - 1))
                    if is_inside:
                        end_tails(past, zeros, poles, inputs, samples * (now > lag), peaks)
                    state = load(past, 0, zeros), load(past, zeros, poles)
                    for n in range(samples):
                        value, older = shifted_in(load(inputs, n, 1), older), newer
                        newer, state = step(value, load(b, 0, taps), load(a, 0, poles), state)
                        store(outputs, n, newer)
                    store(moved, 0, joined(state[0], state[1]))
                    for lane in range(used):
                        for index in range(order if 0 <= now - _SKEW * lane < length else 0):
                            past[index * side + lane] = moved[index * side + lane]
                    for n in range(samples if now >= lag else 0):
                        y[now - lag + n] = outputs[n * side + used - 1]
                    now += samples
                source = y
                for lane in range(used if is_wanted(call, "carried") else 0):
                    carried = advanced(
                        lone_row(call, "carried", 1), (group + lane) * steps[CARRIED]
                    )
                    for index in range(order):
                        carried[index] = past[index * side + lane]

    return kernel
