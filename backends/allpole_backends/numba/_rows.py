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
from allpole_backends.numba._layout import AXES, LARGE, LINE, SLOT_NAMES, SLOTS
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
def begin_call(arrays: Any, layout: Tile, lanes: Any, direction: Any) -> Any:
    """Return what the functions below know of a call, and the table that `locate` fills."""
    starts = Tile(types.int64, lanes.literal_value)

    def emit(builder: Any, pointers: Any, lines: Any, _: Any, way: Any) -> Any:
        table = reserve(builder, lines, SLOTS * starts.lanes)
        call = cgutils.pack_struct(builder, [pointers, lines, table, way])
        return cgutils.pack_struct(builder, [call, table])

    return types.Tuple([types.Tuple([arrays, layout, starts, types.int64]), starts]), emit


@operation
def rows_of(call: Any, slot: Any, scratch: Any) -> Any:
    """Describe a named slot's rows. `scratch` is a tile, or how many entries a new one needs."""
    (kinds, _, starts, _), index = call, SLOT_NAMES.index(slot.literal_value)
    spare = scratch if isinstance(scratch, Tile) else Tile(kinds[0].dtype, starts.lanes)

    def emit(builder: Any, parts: Any, _: Any, tile: Any) -> Any:
        arrays, layout, table, way = cgutils.unpack_tuple(builder, parts)
        if spare is not scratch:
            size = scratch.literal_value * starts.lanes
            tile = reserve(builder, builder.extract_value(arrays, 0), size)
        lead = builder.mul(way, builder.load(builder.gep(layout, [_INDEX(LARGE + index)])))
        own_starts = builder.gep(table, [_INDEX(index * starts.lanes)])
        data = builder.extract_value(arrays, index)
        return cgutils.pack_struct(builder, [data, own_starts, tile, way, lead])

    data_type = Tile(kinds[index].dtype, starts.lanes)
    return types.Tuple([data_type, starts, spare, types.int64, types.int64]), emit


@operation
def lone_row(call: Any, slot: Any, width: Any) -> Any:
    """Point at a slot's current row, as entries of `width` numbers that follow each other."""
    index = SLOT_NAMES.index(slot.literal_value)

    def emit(builder: Any, parts: Any, *_: Any) -> Any:
        arrays, table = (builder.extract_value(parts, part) for part in (0, 2))
        start = builder.load(builder.gep(table, [_INDEX(index)]))
        return builder.gep(builder.extract_value(arrays, index), [start])

    return Tile(call[0][index].dtype, width.literal_value), emit


@operation
def is_wanted(call: Any, slot: Any) -> Any:
    path = [0, SLOT_NAMES.index(slot.literal_value)]
    return types.boolean, lambda b, parts, _: cgutils.is_not_null(b, b.extract_value(parts, path))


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
def copy_in(tile: Any, rows: Rows, first: int, count: int) -> None:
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
    copy_in(scratch, rows, first, count)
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
    copy_in(tile, rows, 0, count)
    return tile


@subroutine
def target(rows: Rows, first: int) -> Any:
    """Return the tile to write numbers to, from `first` on. `deliver` completes the write."""
    data, starts, scratch, _, _ = rows
    return advanced(data, starts[0] + first) if lanes_of(data) == 1 else scratch


@subroutine
def deliver(rows: Rows, first: int, count: int) -> None:
    if lanes_of(rows[0]) > 1:
        copy_out(rows, first, count)


@subroutine
def copy_out(rows: Rows, first: int, count: int) -> None:
    """Copy the scratch tile to the rows."""
    keep_small()
    data, starts, tile, direction, lead = rows
    lanes, line, data = lanes_of(data), numbers_in_a_line(data), advanced(data, first)
    if lanes > 1 and count >= line:
        for done in range(0, count, line):
            deinterleave(tile, _line_at(done, count - line, direction), data, starts, lead * count)
        return
    for index in range(count):
        for lane in range(lanes):
            data[starts[lane] + index] = tile[index * lanes + lane]


@subroutine
def accumulate(rows: Rows, first: int, count: int, rows_left: int) -> None:
    """Add the scratch tile to the rows, which may be one and the same. Spare lanes are left out."""
    data, starts, scratch, _, _ = rows
    lanes = lanes_of(scratch)
    for lane in range(min(lanes, rows_left)):
        row = advanced(data, starts[lane] + first)
        for index in range(count):
            row[index] += scratch[index * lanes + lane]
