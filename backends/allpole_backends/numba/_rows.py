"""Carries a stretch of time between a group of batch rows and a tile that fits in the cache.

Rows are passed as `(data, starts, scratch, direction, lead)`: the flat array, where each lane's row
starts in it, a spare tile, the way that the tiles follow each other, and the tile to prefetch, or 0
for none. A lone row needs no interleaving, so it is used where it lies.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from allpole_backends.numba._layout import AXES, LARGE, LINE, SLOT_NAMES, SLOTS
from allpole_backends.numba.vectors._memory import (
    Tile,
    deinterleave,
    interleave,
    line_numbers,
    reserve,
)
from allpole_backends.numba.vectors._registers import operation
from allpole_backends.numba.vectors._routines import (
    Value,
    emit,
    inlined,
    least,
    routine,
    steps,
    variable,
    when,
    where,
)

Rows = tuple[Any, Any, Any, Any, Any]
ONWARDS, BACKWARDS = 1, -1
_INDEX = ir.IntType(64)


@operation
def begin_call(arrays: Any, layout: Tile, lanes: Any, direction: Any) -> Any:
    """Return what the functions below know of a call, and the table that `locate` fills."""
    starts = Tile(types.int64, lanes.literal_value)

    def write(builder: Any, pointers: Any, lines: Any, _: Any, way: Any) -> Any:
        table = reserve(builder, lines, SLOTS * starts.lanes)
        call = cgutils.pack_struct(builder, [pointers, lines, table, way])
        return cgutils.pack_struct(builder, [call, table])

    return types.Tuple([types.Tuple([arrays, layout, starts, types.int64]), starts]), write


@operation
def rows_of(call: Any, slot: Any, scratch: Any) -> Any:
    """Describe a named slot's rows. `scratch` is a tile, or how many entries a new one needs."""
    (kinds, _, starts, _), index = call, SLOT_NAMES.index(slot.literal_value)
    spare = scratch if isinstance(scratch, Tile) else Tile(kinds[0].dtype, starts.lanes)

    def write(builder: Any, parts: Any, _: Any, tile: Any) -> Any:
        arrays, layout, table, way = cgutils.unpack_tuple(builder, parts)
        if spare is not scratch:
            size = scratch.literal_value * starts.lanes
            tile = reserve(builder, builder.extract_value(arrays, 0), size)
        lead = builder.mul(way, builder.load(builder.gep(layout, [_INDEX(LARGE + index)])))
        own_starts = builder.gep(table, [_INDEX(index * starts.lanes)])
        data = builder.extract_value(arrays, index)
        return cgutils.pack_struct(builder, [data, own_starts, tile, way, lead])

    data_type = Tile(kinds[index].dtype, starts.lanes)
    return types.Tuple([data_type, starts, spare, types.int64, types.int64]), write


@operation
def lone_row(call: Any, slot: Any, width: Any) -> Any:
    """Point at a slot's current row, as entries of `width` numbers that follow each other."""
    index = SLOT_NAMES.index(slot.literal_value)

    def write(builder: Any, parts: Any, *_: Any) -> Any:
        arrays, table = (builder.extract_value(parts, part) for part in (0, 2))
        start = builder.load(builder.gep(table, [_INDEX(index)]))
        return builder.gep(builder.extract_value(arrays, index), [start])

    return Tile(call[0][index].dtype, width.literal_value), write


@operation
def is_wanted(call: Any, slot: Any) -> Any:
    path = [0, SLOT_NAMES.index(slot.literal_value)]
    return types.boolean, lambda b, parts, _: cgutils.is_not_null(b, b.extract_value(parts, path))


@routine
def locate(starts: Value, layout: Value, first_row: Value, end_row: Value) -> None:
    """Find where each lane's row starts in each array. Spare lanes repeat the last row."""
    lanes = starts.lanes
    for lane in steps(lanes):
        for slot in steps(SLOTS):
            starts[slot * lanes + lane] = 0
        row = variable(emit(least, first_row + lane, end_row - 1))
        for axis in steps(layout[0]):
            line = layout + (axis * LINE + AXES)
            index, row[0] = row[0] % line[0], row[0] // line[0]
            for slot in steps(SLOTS):
                starts[slot * lanes + lane] += index * line[slot + 1]


def _copy(tile: Value, rows: Rows, first: Value, count: Value, is_inwards: bool) -> None:
    (data, starts, _, direction, lead), line, left = rows, line_numbers(tile.kind), count
    if tile.lanes > 1:
        last = count - line
        left = where(last < 0, count, 0)
        # Lines follow the tiles' direction, which processors foresee. The last two may overlap.
        for done in steps(where(last >= 0, (count + line - 1) // line, 0)):
            onwards = emit(least, done * line, last)
            place = where(direction > 0, onwards, last - onwards)
            move = interleave if is_inwards else deinterleave
            emit(move, tile, place, data + first, starts, lead * count)
    for index in steps(left):
        for lane in steps(tile.lanes):
            entry, number = (
                tile + (index * tile.lanes + lane),
                data + (starts[lane] + first + index),
            )
            target, source = (entry, number) if is_inwards else (number, entry)
            target[0] = source[0]


@routine
def copy_in(tile: Value, rows: Rows, first: Value, count: Value) -> None:
    _copy(tile, rows, first, count, True)


@routine
def copy_out(rows: Rows, first: Value, count: Value) -> None:
    """Copy the scratch tile to the rows."""
    _copy(rows[2], rows, first, count, False)


@inlined(lambda rows, *_: rows[2])
def target(rows: Rows, first: Value) -> Value:
    """Return the tile to write numbers to, from `first` on. `deliver` completes the write."""
    data, starts, scratch, _, _ = rows
    return data + (starts[0] + first) if data.lanes == 1 else scratch


@inlined()
def deliver(rows: Rows, first: Value, count: Value) -> None:
    if rows[0].lanes > 1:
        emit(copy_out, rows, first, count)


@inlined(lambda rows, *_: rows[2])
def fetch(rows: Rows, first: Value, count: Value) -> Value:
    """Return a tile of the `count` numbers from `first` on."""
    if rows[0].lanes > 1:
        emit(copy_in, rows[2], rows, first, count)
    return emit(target, rows, first)


@routine
def _lead_in(rows: Rows, count: Value, past: Value, lags: Value) -> None:
    scratch = rows[2]
    for lag in steps(lags):
        scratch.entries()[lags - 1 - lag] = past.entries()[lag]
    emit(copy_in, scratch + lags * scratch.lanes, rows, 0, count)


@inlined(lambda rows, *_: rows[2])
def fetch_with_past(rows: Rows, first: Value, count: Value, past: Value, lags: Value) -> Value:
    """Like `fetch`, and the `lags` entries before the tile's first can be read too.

    `first` is 0 or at least `lags`. At 0 they come from the tile `past`, the newest first.
    """
    with when(first > 0):
        emit(fetch, rows, first - lags, count + lags)
    with when(first <= 0):
        emit(_lead_in, rows, count, past, lags)
    return where(first > 0, emit(target, rows, first - lags), rows[2]) + lags * rows[2].lanes


@functools.partial(routine, is_small=False)
def accumulate(rows: Rows, first: Value, count: Value, rows_left: Value) -> None:
    """Add the scratch tile to the rows, which may be one and the same. Spare lanes are left out."""
    data, starts, scratch, _, _ = rows
    for lane in steps(emit(least, scratch.lanes, rows_left)):
        (row, parts), (own, _) = (data + (starts[lane] + first)).reals(), (scratch + lane).reals()
        for index in steps(count):
            for part in range(parts):
                row[index * parts + part] += own[index * (scratch.lanes * parts) + part]
