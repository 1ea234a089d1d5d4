"""Carries a stretch of time between a group of batch rows and a tile that fits in the cache.

Rows are passed as `(data, starts, scratch)`: the flat array, where each lane's row starts in it,
and a tile on the stack. A lone row needs no interleaving, so it is used where it lies.
"""

from typing import Any

from allpole_backends.numba._compile import keep_small, subroutine
from allpole_backends.numba.vectors._memory import advanced, deinterleave, interleave, lanes_of

Rows = tuple[Any, Any, Any]


@subroutine
def locate(starts: Any, layout: Any, first_row: int, end_row: int) -> None:
    """Find where each lane's row starts in each array. Spare lanes repeat the last row."""
    keep_small()
    lanes = lanes_of(starts)
    for lane in range(lanes):
        for slot in range(layout.shape[1] - 1):
            starts[slot * lanes + lane] = 0
        row = min(first_row + lane, end_row - 1)
        for axis in range(layout.shape[0]):
            outer = row // layout[axis, 0]
            index = row - outer * layout[axis, 0]
            for slot in range(layout.shape[1] - 1):
                starts[slot * lanes + lane] += index * layout[axis, slot + 1]
            row = outer


@subroutine
def _copy_in(tile: Any, data: Any, starts: Any, count: int) -> None:
    keep_small()
    lanes = lanes_of(tile)
    done = 0
    while lanes > 1 and done + lanes // 2 <= count:
        interleave(tile, done, data, starts)
        done += lanes // 2
    for index in range(done, count):
        for lane in range(lanes):
            tile[index * lanes + lane] = data[starts[lane] + index]


@subroutine
def fetch(rows: Rows, first: int, count: int) -> Any:
    """Return a tile of the `count` numbers from `first` on."""
    data, starts, scratch = rows
    if lanes_of(data) == 1:
        return advanced(data, starts[0] + first)
    _copy_in(scratch, advanced(data, first), starts, count)
    return scratch


@subroutine
def fetch_with_past(rows: Rows, first: int, count: int, past: Any, lags: int) -> Any:
    """Like `fetch`, and the `lags` entries before the tile's first can be read too.

    `first` is 0 or at least `lags`. At 0 they come from the tile `past`, the newest first.
    """
    keep_small()
    data, starts, scratch = rows
    lanes = lanes_of(data)
    if first:
        return advanced(fetch(rows, first - lags, count + lags), lags * lanes)
    tile = advanced(scratch, lags * lanes)
    for lag in range(lags):
        for lane in range(lanes):
            tile[lane - (lag + 1) * lanes] = past[lag * lanes + lane]
    _copy_in(tile, data, starts, count)
    return tile


@subroutine
def target(rows: Rows, first: int) -> Any:
    """Return the tile to write numbers to, from `first` on. `deliver` completes the write."""
    data, starts, scratch = rows
    return advanced(data, starts[0] + first) if lanes_of(data) == 1 else scratch


@subroutine
def deliver(rows: Rows, first: int, count: int) -> None:
    data, starts, scratch = rows
    lanes = lanes_of(data)
    if lanes == 1:
        return
    keep_small()
    done = 0
    while done + lanes // 2 <= count:
        deinterleave(scratch, done, advanced(data, first), starts)
        done += lanes // 2
    for index in range(done, count):
        for lane in range(lanes):
            data[starts[lane] + first + index] = scratch[index * lanes + lane]


@subroutine
def accumulate(rows: Rows, first: int, count: int, rows_left: int) -> None:
    """Add the scratch tile to the rows, which may be one and the same. Spare lanes are left out."""
    data, starts, scratch = rows
    lanes = lanes_of(scratch)
    for lane in range(min(lanes, rows_left)):
        row = advanced(data, starts[lane] + first)
        for index in range(count):
            row[index] += scratch[index * lanes + lane]
