"""Moves numbers between memory and registers.

A `Tile` points at entries of `lanes` numbers each, one from each of `lanes` batch rows. With one
lane it is an ordinary pointer. Nothing here checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel import default_manager
from numba.extending import NativeValue, models, register_model, unbox

from allpole_backends.numba.vectors._registers import Pack, operation, shuffle, vector_type

_INDEX = ir.IntType(64)
VECTOR_BYTES, _CACHE_LINE_BYTES = 32, 64
_READ_SOON = (0, 3, 1)  # The options of LLVM's prefetch.
_ANY_ARRAY, _MOST_AXES = types.float64[:], 64


class Tile(types.CPointer):
    def __init__(self, dtype: Any, lanes: int) -> None:
        super().__init__(dtype)
        self.lanes, self.name = lanes, f"Tile({dtype}, {lanes})"

    @property
    def key(self) -> Any:
        return self.dtype, self.lanes


register_model(Tile)(models.PointerModel)


@unbox(Tile)
def _point_at(tile: Tile, array: Any, call: Any) -> Any:
    """Take a NumPy array's address, whatever its shape. None gives a null pointer."""
    builder, field = call.builder, default_manager[_ANY_ARRAY].get_field_position("data")
    with builder.goto_entry_block():
        record = builder.alloca(cgutils.voidptr_t, field + 1 + 2 * _MOST_AXES)
    address = builder.gep(record, [_INDEX(field)])
    builder.store(cgutils.voidptr_t(None), address)
    call.pyapi.numba_array_adaptor(array, builder.bitcast(record, cgutils.voidptr_t))
    return NativeValue(builder.bitcast(builder.load(address), call.context.get_value_type(tile)))


def _vector_at(builder: Any, tile: Tile, pointer: Any, place: Any, width: int) -> Any:
    kind = vector_type(tile.dtype, width)
    return builder.bitcast(builder.gep(pointer, [place]), kind.as_pointer())


def _entries(builder: Any, tile: Tile, pointer: Any, index: Any, steps: Any, width: int) -> Any:
    first = builder.gep(pointer, [builder.mul(index, _INDEX(tile.lanes))])
    return [_vector_at(builder, tile, first, _INDEX(step * width), width) for step in steps]


@operation
def tile_of(pointer: Tile, lanes: Any) -> Any:
    """Group numbers into entries of a constant number of `lanes`, or as those of another tile."""
    count = lanes.lanes if isinstance(lanes, Tile) else lanes.literal_value
    return Tile(pointer.dtype, count), lambda builder, value, _: value


@operation
def widest(pointer: Tile) -> Any:
    return Tile(pointer.dtype, 8 * VECTOR_BYTES // pointer.dtype.bitwidth), lambda _, value: value


def reserve(builder: Any, like: Any, numbers: int) -> Any:
    with builder.goto_entry_block():
        space = builder.alloca(ir.ArrayType(like.type.pointee, max(numbers, 1)))
    space.align = _CACHE_LINE_BYTES
    return builder.bitcast(space, like.type)


@operation
def on_stack(like: Tile, entries: Any) -> Any:
    """Reserve a constant number of entries, until the calling function returns."""
    numbers = entries.literal_value * like.lanes
    return like, lambda builder, pointer, _: reserve(builder, pointer, numbers)


@operation
def lanes_of(tile: Tile) -> Any:
    return types.int64, lambda builder, _: _INDEX(tile.lanes)


@operation
def advanced(tile: Tile, numbers: Any) -> Any:
    return tile, lambda builder, pointer, count: builder.gep(pointer, [count])


@operation
def rounded(like: Tile, number: Any) -> Any:
    """Round a float64 to a tile's precision, so that it does not widen the tile's numbers."""
    real, kind = getattr(like.dtype, "underlying_float", like.dtype), vector_type(like.dtype, 1)
    return real, lambda builder, _, value: builder.fptrunc(value, kind.element)


def _loader(tile: Tile, steps: range) -> Any:
    def emit(builder: Any, pointer: Any, index: Any, _: Any) -> Any:
        places = _entries(builder, tile, pointer, index, steps, tile.lanes)
        return [builder.load(place, align=1) for place in places]

    return Pack(tile.dtype, len(steps), tile.lanes), emit


@operation
def load(tile: Tile, index: Any, count: Any) -> Any:
    """Load a constant `count` of entries, from `index` on."""
    return _loader(tile, range(count.literal_value))


@operation
def load_backwards(tile: Tile, index: Any, count: Any) -> Any:
    """Load the constant `count` of entries before `index`, the newest first."""
    return _loader(tile, range(-1, -1 - count.literal_value, -1))


@operation
def load_row(b: Tile, a: Tile, row: Any, taps: Any, poles: Any) -> Any:
    """Load a row of `b`, which has a constant number of `taps`, followed by the same row of `a`."""
    counts = taps.literal_value, poles.literal_value
    (pack, from_b), (_, from_a) = (_loader(b, range(count)) for count in counts)

    def emit(builder: Any, b_tile: Any, a_tile: Any, index: Any, *_: Any) -> Any:
        first_tap, first_pole = (builder.mul(index, _INDEX(count)) for count in counts)
        return from_b(builder, b_tile, first_tap, None) + from_a(builder, a_tile, first_pole, None)

    return pack.resized(sum(counts)), emit


@operation
def window(tile: Tile, index: Any, count: Any) -> Any:
    """Like `load_backwards`, but a lone row is loaded as one vector across its taps.

    `count` may also be a pack of the wanted size.
    """
    size = (
        count.count * count.width // tile.lanes if isinstance(count, Pack) else count.literal_value
    )
    if tile.lanes > 1 or size == 0:
        return _loader(tile, range(-1, -1 - size, -1))

    def emit(builder: Any, pointer: Any, index: Any, _: Any) -> Any:
        vector = builder.load(*_entries(builder, tile, pointer, index, [-1], size), align=1)
        return [shuffle(builder, tile.dtype, vector, vector, reversed(range(size)))]

    return Pack(tile.dtype, 1, size), emit


def _storer(tile: Tile, pack: Pack, steps: range) -> Any:
    def emit(builder: Any, pointer: Any, index: Any, vectors: list[Any]) -> None:
        places = _entries(builder, tile, pointer, index, steps, pack.width)
        for vector, place in zip(vectors, places, strict=True):
            builder.store(vector, place, align=1)

    return types.none, emit


@operation
def store(tile: Tile, index: Any, pack: Pack) -> Any:
    return _storer(tile, pack, range(pack.count))


@operation
def store_backwards(tile: Tile, index: Any, pack: Pack) -> Any:
    """The inverse of `load_backwards`."""
    return _storer(tile, pack, range(-1, -1 - pack.count, -1))


def _pieces(tile: Tile) -> tuple[int, list[int]]:
    """Cover an entry with vectors that a processor has. The last may overlap the one before."""
    width = min(1 << tile.lanes.bit_length() - 1, 8 * VECTOR_BYTES // tile.dtype.bitwidth)
    return width, [min(place, tile.lanes - width) for place in range(0, tile.lanes, width)]


def _across(builder: Any, tile: Tile, pointer: Any, index: Any) -> list[Any]:
    (width, places), first = _pieces(tile), builder.mul(index, _INDEX(tile.lanes))
    return [
        _vector_at(builder, tile, pointer, builder.add(first, _INDEX(i)), width) for i in places
    ]


@operation
def load_across(tile: Tile, index: Any) -> Any:
    """Load one entry of any size. As one odd vector, LLVM would take it apart in a loop."""
    width, places = _pieces(tile)
    pack = Pack(tile.dtype, len(places), width)
    return pack, lambda b, *where: [b.load(each, align=1) for each in _across(b, tile, *where)]


@operation
def store_across(tile: Tile, index: Any, pack: Pack) -> Any:
    def emit(builder: Any, pointer: Any, entry: Any, vectors: list[Any]) -> None:
        for vector, place in zip(vectors, _across(builder, tile, pointer, entry), strict=True):
            builder.store(vector, place, align=1)

    return types.none, emit


def _transposed(builder: Any, dtype: Any, vectors: list[Any]) -> list[Any]:
    """Transpose the square of the vectors' lower halves, and that of their upper halves.

    No number crosses from one half to the other, so each shuffle is one cheap instruction.
    """
    side = len(vectors)
    low, high = (
        [
            source + half + offset + place
            for half in (0, side)
            for place in range(side // 2)
            for source in (0, 2 * side)
        ]
        for offset in (0, side // 2)
    )
    for _ in range(side.bit_length() - 1):
        pairs = zip(vectors[: side // 2], vectors[side // 2 :], strict=True)
        vectors = [shuffle(builder, dtype, *pair, mask) for pair in pairs for mask in (low, high)]
    return vectors


def line_numbers(tile: Tile) -> int:
    return 8 * _CACHE_LINE_BYTES // tile.dtype.bitwidth


def _prefetch(builder: Any, pointer: Any, index: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    address = builder.bitcast(builder.gep(pointer, [index]), cgutils.voidptr_t)
    builder.call(function, [address, *map(cgutils.int32_t, _READ_SOON)])


@operation
def prefetch(pointer: Tile, index: Any) -> Any:
    """Ask for a number's cache line. Any address is harmless."""
    return types.none, _prefetch


def _blocks(
    builder: Any, tile: Tile, pointer: Any, index: Any, data: Any, starts: Any, ahead: Any
) -> Any:
    """Yield the addresses of `lanes // 2` entries of the tile, and of as many numbers in each row.

    Together they span a cache line of each row. Unless `ahead` is 0, the line that many numbers on
    is asked for too, since a processor cannot follow so many rows by itself.
    """
    side, data = tile.lanes // 2, builder.gep(data, [index])
    offsets = (builder.load(builder.gep(starts, [_INDEX(lane)])) for lane in range(2 * side))
    rows = [builder.gep(data, [offset]) for offset in offsets]
    with builder.if_then(cgutils.is_not_null(builder, ahead)):
        for row in rows:
            _prefetch(builder, row, ahead)
    for first in range(0, line_numbers(tile), side) if side else ():
        entries = _entries(builder, tile, pointer, index, range(first, first + side), tile.lanes)
        yield entries, [_vector_at(builder, tile, row, _INDEX(first), side) for row in rows]


@operation
def interleave(tile: Tile, index: Any, data: Tile, starts: Tile, ahead: Any) -> Any:
    """Copy `data[starts[lane] + j]` to entry `j`, for a line's worth of `j` from `index` on."""
    side = tile.lanes // 2

    def emit(builder: Any, *arguments: Any) -> None:
        for entries, pieces in _blocks(builder, tile, *arguments):
            rows = [builder.load(piece, align=1) for piece in pieces]
            pairs = zip(rows[:side], rows[side:], strict=True)
            vectors = [shuffle(builder, tile.dtype, *pair, range(tile.lanes)) for pair in pairs]
            for pair in zip(_transposed(builder, tile.dtype, vectors), entries, strict=True):
                builder.store(*pair, align=1)

    return types.none, emit


@operation
def deinterleave(tile: Tile, index: Any, data: Tile, starts: Tile, ahead: Any) -> Any:
    """The inverse of `interleave`."""
    side = tile.lanes // 2

    def emit(builder: Any, *arguments: Any) -> None:
        for entries, pieces in _blocks(builder, tile, *arguments):
            vectors = _transposed(builder, tile.dtype, [builder.load(e, align=1) for e in entries])
            halves = [range(side), range(side, 2 * side)]
            rows = [shuffle(builder, tile.dtype, v, v, half) for half in halves for v in vectors]
            for row, piece in zip(rows, pieces, strict=True):
                builder.store(row, piece, align=1)

    return types.none, emit
