"""Carries a stretch of time between a group of batch rows and a tile that fits in the cache.

Rows are passed as `(data, starts, scratch, direction, lead)`: the flat array, where each lane's row
starts in it, a spare tile, the way that the tiles follow each other, and the tile to prefetch, or 0
for none. A lone row needs no interleaving, so it is used where it lies.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from allpole_backends.numba._compile import keep_small, subroutine
from allpole_backends.numba._layout import AXES, LARGE, LINE, SLOTS
from allpole_backends.numba.vectors._memory import (
    Tile,
    advanced,
    deinterleave,
    interleave,
    lanes_of,
    numbers_in_a_line,
    reserve,
)
from allpole_backends.numba.vectors._registers import operation

Rows = tuple[Any, Any, Any, int, int]
ONWARDS, BACKWARDS = 1, -1
_INDEX = ir.IntType(64)


@operation
def rows_of(call: Any, slot: Any, scratch: Any) -> Any:
    """Describe one slot's rows. `call` is `(arrays, layout, starts, direction)`.

    `starts` is the table that `locate` fills. `scratch` is a tile, or the constant number of
    entries to reserve for one.
    """
    (kinds, _, starts, _), index = call, slot.literal_value
    spare = scratch if isinstance(scratch, Tile) else Tile(kinds[0].dtype, starts.lanes)

    def emit(builder: Any, parts: Any, _: Any, tile: Any) -> Any:
        arrays, layout, table, way = cgutils.unpack_tuple(builder, parts)
        if spare is not scratch:
            tile = reserve(builder, builder.extract_value(arrays, 0), scratch, starts.lanes)
        lead = builder.mul(way, builder.load(builder.gep(layout, [_INDEX(LARGE + index)])))
        own_starts = builder.gep(table, [_INDEX(index * starts.lanes)])
        data = builder.extract_value(arrays, index)
        return cgutils.pack_struct(builder, [data, own_starts, tile, way, lead])

    data_type = Tile(kinds[index].dtype, starts.lanes)
    return types.Tuple([data_type, starts, spare, types.int64, types.int64]), emit


@subroutine
def locate(starts: Any, layout: Any, first_row: int, end_row: int) -> None:
    """Find where each lane's row starts in each array. Spare lanes repeat the last row."""
    keep_small()
    lanes = lanes_of(starts)
    for lane in range(lanes):
        for slot in range(SLOTS):
            starts[slot * lanes + lane] = 0
        row = min(first_row + lane, end_row - 1)
        for line in range(AXES, AXES + layout[0] * LINE, LINE):
            outer = row // layout[line]
            index = row - outer * layout[line]
            for slot in range(SLOTS):
                starts[slot * lanes + lane] += index * layout[line + 1 + slot]
            row = outer


@subroutine
def _line_at(done: int, last: int, direction: int) -> int:
    """Lines follow the tiles' direction, which processors foresee. The last two may overlap."""
    return min(done, last) if direction > 0 else max(last - done, 0)


@subroutine
def _copy_in(tile: Any, rows: Rows, first: int, count: int) -> None:
    keep_small()
    data, starts, _, direction, lead = rows
    lanes, line, data = lanes_of(tile), numbers_in_a_line(tile), advanced(data, first)
    if lanes > 1 and count >= line:
        for done in range(0, count, line):
            interleave(tile, _line_at(done, count - line, direction), data, starts, lead * count)
        return
    for index in range(count):
        for lane in range(lanes):
            tile[index * lanes + lane] = data[starts[lane] + index]


@subroutine
def fetch(rows: Rows, first: int, count: int) -> Any:
    """Return a tile of the `count` numbers from `first` on."""
    data, starts, scratch, _, _ = rows
    if lanes_of(data) == 1:
        return advanced(data, starts[0] + first)
    _copy_in(scratch, rows, first, count)
    return scratch


@subroutine
def fetch_with_past(rows: Rows, first: int, count: int, past: Any, lags: int) -> Any:
    """Like `fetch`, and the `lags` entries before the tile's first can be read too.

    `first` is 0 or at least `lags`. At 0 they come from the tile `past`, the newest first.
    """
    keep_small()
    data, _, scratch, _, _ = rows
    lanes = lanes_of(data)
    if first:
        return advanced(fetch(rows, first - lags, count + lags), lags * lanes)
    tile = advanced(scratch, lags * lanes)
    for lag in range(lags):
        for lane in range(lanes):
            tile[lane - (lag + 1) * lanes] = past[lag * lanes + lane]
    _copy_in(tile, rows, 0, count)
    return tile


@subroutine
def target(rows: Rows, first: int) -> Any:
    """Return the tile to write numbers to, from `first` on. `deliver` completes the write."""
    data, starts, scratch, _, _ = rows
    return advanced(data, starts[0] + first) if lanes_of(data) == 1 else scratch


@subroutine
def deliver(rows: Rows, first: int, count: int) -> None:
    data, starts, scratch, direction, lead = rows
    lanes, line, data = lanes_of(data), numbers_in_a_line(data), advanced(data, first)
    if lanes == 1:
        return
    keep_small()
    if count >= line:
        for done in range(0, count, line):
            deinterleave(
                scratch, _line_at(done, count - line, direction), data, starts, lead * count
            )
        return
    for index in range(count):
        for lane in range(lanes):
            data[starts[lane] + index] = scratch[index * lanes + lane]


@subroutine
def accumulate(rows: Rows, first: int, count: int, rows_left: int) -> None:
    """Add the scratch tile to the rows, which may be one and the same. Spare lanes are left out."""
    data, starts, scratch, _, _ = rows
    lanes = lanes_of(scratch)
    for lane in range(min(lanes, rows_left)):
        row = advanced(data, starts[lane] + first)
        for index in range(count):
            row[index] += scratch[index * lanes + lane]
