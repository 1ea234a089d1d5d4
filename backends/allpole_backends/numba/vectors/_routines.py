"""Small routines that write their own machine code, many times sooner than Numba would.

A routine is a Python function that runs once, while a kernel is compiled. Its arguments are
`Value`s, and what it does to them is recorded. So Python's `if` and `for` act at compile time, and
`when` and `steps` at run time.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from allpole_backends.numba.vectors._memory import Tile
from allpole_backends.numba.vectors._registers import operation, vector_type

_INDEX = ir.IntType(64)
_builders: list[Any] = []  # Numba compiles under one lock, and the last of these is in use.


def _arithmetic(on_integers: str, on_reals: str = "", *symbol: str) -> Callable[..., "Value"]:
    def apply(left: "Value", right: Any) -> "Value":
        name = on_integers if isinstance(left.ir.type, ir.IntType) else on_reals
        return Value(getattr(_builders[-1], name)(*symbol, left.ir, left.lift(right)))

    return apply


class Value:
    """A number, a vector or a pointer at run time. Adding to a pointer moves it."""

    def __init__(self, value: Any, kind: Any = None) -> None:
        self.ir, self.kind = value, kind

    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__, __and__ = _arithmetic("sub", "fsub"), _arithmetic("and_")
    __floordiv__, __mod__, _plus = (
        _arithmetic("sdiv"),
        _arithmetic("srem"),
        _arithmetic("add", "fadd"),
    )
    __lt__, __le__, __gt__, __ge__, equals = (
        _arithmetic("icmp_signed", "fcmp_ordered", each) for each in ("<", "<=", ">", ">=", "==")
    )

    def __add__(self, other: Any) -> "Value":
        if not isinstance(self.ir.type, ir.PointerType):
            return self._plus(other)
        return Value(_builders[-1].gep(self.ir, [Value(_INDEX(0)).lift(other)]), self.kind)

    __radd__ = __add__

    def __abs__(self) -> "Value":
        fabs = _builders[-1].module.declare_intrinsic("llvm.fabs", [self.ir.type])
        return Value(_builders[-1].call(fabs, [self.ir]))

    def __getitem__(self, index: Any) -> "Value":
        return Value(_builders[-1].load((self + index).ir, align=1))

    def __setitem__(self, index: Any, value: Any) -> None:
        value = Value(self.ir.type.pointee(None)).lift(value)
        _builders[-1].store(value, (self + index).ir, align=1)

    def __bool__(self) -> bool:
        raise TypeError("a value is not known at compile time; use `when`")

    def lift(self, other: Any) -> Any:
        """Bring a constant, or a real of lower precision, to this value's type."""
        if not isinstance(other, Value):
            return self.ir.type(other or None)
        is_narrow = (other.ir.type, self.ir.type) == (ir.FloatType(), ir.DoubleType())
        return _builders[-1].fpext(other.ir, self.ir.type) if is_narrow else other.ir

    @property
    def lanes(self) -> int:
        return self.kind.lanes

    def entries(self) -> "Value":
        """View a tile as whole vectors."""
        kind = vector_type(self.kind.dtype, self.lanes)
        return Value(_builders[-1].bitcast(self.ir, kind.as_pointer()))

    def reals(self) -> tuple["Value", int]:
        """View a tile as real numbers, and count those in one of its numbers."""
        one = vector_type(self.kind.dtype, 1)
        return Value(_builders[-1].bitcast(self.ir, one.element.as_pointer())), one.count


def steps(count: Any) -> Iterator[Value]:
    """Loop at run time, as over `range(count)`."""
    with cgutils.for_range(_builders[-1], Value(_INDEX(0)).lift(count)) as loop:
        yield Value(loop.index)


def when(condition: Value) -> contextlib.AbstractContextManager[None]:
    return _builders[-1].if_then(condition.ir)


def where(condition: Value, then: Value, otherwise: Any) -> Value:
    return Value(_builders[-1].select(condition.ir, then.ir, then.lift(otherwise)), then.kind)


def variable(value: Value) -> Value:
    """Return a pointer to a copy, which a loop or a branch may change."""
    return Value(cgutils.alloca_once_value(_builders[-1], value.ir))


def emit(function: Any, *arguments: Any) -> Any:
    """Call a routine, or an operation on no packs, from a routine."""
    kinds, values = zip(*map(_packed, arguments), strict=True)
    result, write = function.describe(*kinds)
    return Value(write(_builders[-1], *values), result)


def inlined(returns: Callable[..., Any] = lambda *_: types.none) -> Callable[..., Any]:
    """Make a routine that is written out at each call. `returns` gives its result's type."""

    def decorate(body: Callable[..., Any]) -> Any:
        @functools.wraps(body)
        def describe(*kinds: Any) -> Any:
            return returns(*kinds), lambda builder, *values: _record(body, builder, kinds, values)

        return operation(describe)

    return decorate


def routine(body: Callable[..., None], is_small: bool = True) -> Any:
    """Make a routine that is written once in each kernel. If small, LLVM does not unroll it."""

    @functools.wraps(body)
    def describe(*kinds: Any) -> Any:
        name = f"{body.__name__}{[types.unliteral(kind) for kind in kinds]}"

        def write(builder: Any, *values: Any) -> None:
            if name not in builder.module.globals:
                kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
                function = ir.Function(builder.module, kind, name)
                function.linkage = "internal"
                for attribute in ("noinline", "optsize")[: 1 + is_small]:
                    function.attributes.add(attribute)
                inner = ir.IRBuilder(function.append_basic_block())
                _record(body, inner, kinds, function.args)
                inner.ret_void()
            builder.call(builder.module.globals[name], values)

        return types.none, write

    return operation(describe)


def _record(body: Callable[..., Any], builder: Any, kinds: Any, values: Any) -> Any:
    _builders.append(builder)
    try:
        result = body(*map(_unpacked, kinds, values))
    finally:
        _builders.pop()
    return None if result is None else result.ir


def _unpacked(kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return tuple(map(_unpacked, kind, cgutils.unpack_tuple(_builders[-1], value, len(kind))))
    return Value(value, kind)


def _packed(value: Any) -> tuple[Any, Any]:
    if isinstance(value, tuple):
        kinds, values = zip(*map(_packed, value), strict=True)
        return types.Tuple(kinds), cgutils.pack_struct(_builders[-1], values)
    if isinstance(value, int):
        return types.int64, _INDEX(value)
    return value.kind if isinstance(value.kind, Tile) else types.int64, value.ir


@inlined(lambda *_: types.int64)
def least(first: Value, second: Value) -> Value:
    """`min` of two integers, for which Numba would compile a function of its own."""
    return where(first < second, first, second)


@inlined(lambda *_: types.int64)
def most(first: Value, second: Value) -> Value:
    return where(first > second, first, second)
