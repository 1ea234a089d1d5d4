"""Brings a row of coefficients for each sample into a tile, when memory holds them otherwise.

As *planes*, each coefficient's samples follow each other, as a convolution gives them. As *ramps*,
a lone row's coefficients are at control rate, and are interpolated with several taps in a vector.

`form` is `(like, width, step, hop, frames, linear)`: a tile whose entries are whole rows, the
coefficients in a row, the step between planes or 0, and the timing.
"""

from typing import Any

from allpole_backends.numba._compile import keep_small, subroutine
from allpole_backends.numba._rows import Rows, accumulate, copy_in, copy_out, fetch
from allpole_backends.numba.vectors._memory import (
    advanced,
    lanes_of,
    load,
    load_across,
    on_stack,
    store,
    store_across,
    tile_of,
    widest,
)
from allpole_backends.numba.vectors._registers import filled_like, scaled
from allpole_backends.numba.vectors._routines import least, most

ROWS, PLANES, RAMPS = range(3)
MAX_TILE_SAMPLES = 256


@subroutine
def _transpose(rows: Rows, width: int, step: int, first: int, count: int, inwards: bool) -> None:
    """Copy between planes and the scratch tile. A lone row's planes stand in for the lanes."""
    keep_small()
    data, starts, tile, direction, lead = rows
    spare, lanes = on_stack(widest(data), MAX_TILE_SAMPLES), lanes_of(data)
    at_once = lanes_of(spare) // lanes
    if width < at_once:
        for tap in range(width):
            plane = advanced(data, starts[0] + tap * step + first)
            for n in range(count if inwards else 0):
                tile[n * width + tap] = plane[n]
            for n in range(0 if inwards else count):
                plane[n] = tile[n * width + tap]
        return
    places = on_stack(tile_of(starts, spare), 1)
    for lane in range(lanes_of(spare)):
        places[lane] = starts[lane % lanes] + lane // lanes * step
    planes = tile_of(data, spare), places, spare, direction, lead
    for block in range(0, width, at_once):
        tap = least(block, width - at_once)  # The last block may repeat a few taps.
        own = advanced(tile_of(tile, spare), tap * lanes)
        if inwards:
            copy_in(spare, planes, tap * step + first, count)
            for n in range(count):
                store(advanced(own, n * width * lanes), 0, load(spare, n, 1))
        else:
            for n in range(count):
                store(spare, n, load(advanced(own, n * width * lanes), 0, 1))
            copy_out(planes, tap * step + first, count)


@subroutine
def fetch_planes(rows: Rows, form: Any, first: int, count: int) -> Any:
    if not form[2]:
        return fetch(rows, first * form[1], count * form[1])
    _transpose(rows, form[1], form[2], first, count, True)
    return rows[2]


@subroutine
def deliver_planes(rows: Rows, form: Any, step: int, first: int, count: int) -> None:
    """Write the scratch tile to a gradient whose planes are `step` apart."""
    if step:
        _transpose(rows, form[1], step, first, count, False)
    else:
        copy_out(rows, first * form[1], count * form[1])


@subroutine
def _ramp(rows: Any, tile: Any, form: Any, first: int, count: int) -> None:
    """Interpolate into the tile. `rows` begin with the row that holds at sample `first`."""
    keep_small()
    like, width, _, hop, frames, linear = form
    given, upsampled, frame = tile_of(rows, like), tile_of(tile, like), first // hop
    for k in range(frame, (first + count - 1) // hop + 1 if width else 0):
        start, origin = load_across(given, k - frame), k * hop - first
        rise = filled_like(start, 0)
        if linear and k + 1 < frames:
            rise = load_across(given, k + 1 - frame) - start
        for n in range(most(origin, 0), least(origin + hop, count)):
            store_across(upsampled, n, start + scaled(rise, (n - origin) * (1 / hop)))


@subroutine
def fetch_ramps(rows: Rows, form: Any, first: int, count: int) -> Any:
    data, starts, tile, _, _ = rows
    _ramp(advanced(data, starts[0] + first // form[3] * form[1]), tile, form, first, count)
    return tile


@subroutine
def _span(form: Any, first: int, count: int) -> tuple[int, int]:
    """Return where the rows that these samples read begin, and how many numbers they hold."""
    _, width, _, hop, frames, linear = form
    last = least((first + count - 1) // hop + linear, frames - 1)
    return first // hop * width, (last + 1 - first // hop) * width


@subroutine
def fetch_each(rows: Rows, spare: Any, form: Any, first: int, count: int) -> Any:
    """Return a tile with a row for each sample or, if there is only one row, with that row.

    One row must come with a hop of the whole signal. This serves any lanes and any timing.
    """
    start, numbers = _span(form, first, count)
    given = fetch(rows, start, numbers)
    if form[3] == 1 or form[4] == 1:
        return given
    _ramp(given, spare, form, first, count)
    return spare


@subroutine
def add_each(rows: Rows, form: Any, first: int, count: int, rows_left: int) -> None:
    """Add the scratch tile, which has a gradient for each sample, to the rows that they read."""
    tile, row_numbers, left = rows[2], lanes_of(form[0]), count if form[4] == 1 else 0
    while left > 1:  # Adding the second half to the first takes whole vectors.
        half, left = left // 2, left - left // 2
        second = advanced(tile, left * row_numbers)
        for index in range(half * row_numbers):
            tile[index] += second[index]
    if form[3] > 1 and form[4] > 1:
        sum_ramps(rows[2], form, first, count)
    start, numbers = _span(form, first, count)
    accumulate(rows, start, numbers, rows_left)


@subroutine
def sum_ramps(tile: Any, form: Any, first: int, count: int) -> None:
    """The transpose of `fetch_ramps`, in place: it leaves a gradient for each row that was read."""
    keep_small()
    like, width, _, hop, frames, linear = form
    if not width * count:
        return
    grads, frame, last = tile_of(tile, like), first // hop, (first + count - 1) // hop
    share = zeros = filled_like(load_across(grads, 0), 0)
    for k in range(frame, last + 1):
        own, share, origin = share, zeros, k * hop - first
        step = 1 / hop if linear and k + 1 < frames else 0.0
        for n in range(most(origin, 0), least(origin + hop, count)):
            grad, weight = load_across(grads, n), (n - origin) * step
            own, share = own + scaled(grad, 1 - weight), share + scaled(grad, weight)
        store_across(grads, k - frame, own)
    store_across(grads, last + 1 - frame, share)
