"""The kinds of call that a backend may compile a kernel for.

A kernel takes about a second to compile, so the usual run takes a covering set of these and not
their full product.
"""

from itertools import product
from typing import NamedTuple

BANDED = ("forward", "fir", "iir", "smooth")
NETWORKS = ("svf", "delay", "comb")
FILTERS = (*BANDED, *NETWORKS)
STACKED = ("sections", "transposed")
TYPES = ("float32", "float64", "complex64", "complex128")
ROW_MODES = ("per-sample", "linear", "hold", "constant")


class Variant(NamedTuple):
    """`order` counts the poles. `wide` calls have three batch rows or more, the others fewer."""

    filter: str
    dtype: str
    wide: bool
    order: int = 0
    a_rows: str | None = None
    zeros: int = 0
    b_rows: str | None = None
    delay_rows: str | None = None
    fraction: str | None = None

    @property
    def rows(self) -> str:
        """The row mode of whichever coefficients vary in time."""
        modes = self.a_rows, self.b_rows, self.delay_rows
        return next((mode for mode in modes if mode and mode != "constant"), "constant")

    def at_sample_rate(self) -> "Variant":
        """The same call after upsampling whichever coefficients vary."""
        a_rows, b_rows = (
            "per-sample" if mode in ("linear", "hold") else mode
            for mode in (self.a_rows, self.b_rows)
        )
        return self._replace(a_rows=a_rows, b_rows=b_rows)


_WIDE, _NARROW = True, False

# The fewest that show every filter, type and row mode.
CORE = (
    Variant("forward", "float32", _WIDE, 2, "per-sample"),
    Variant("forward", "float32", _WIDE, 2, "linear"),
    Variant("forward", "float64", _NARROW, 6, "per-sample"),
    Variant("forward", "float64", _NARROW, 6, "hold"),
    Variant("forward", "complex64", _NARROW, 1, "constant"),
    Variant("forward", "complex128", _WIDE, 33, "linear"),
    Variant("fir", "float32", _WIDE, zeros=1, b_rows="linear"),
    Variant("fir", "complex128", _NARROW, zeros=3, b_rows="constant"),
    Variant("iir", "float32", _WIDE, 2, "constant", 2, "constant"),
    Variant("iir", "float64", _NARROW, 6, "hold", 33, "hold"),
    Variant("smooth", "float32", _NARROW),
    Variant("smooth", "float64", _WIDE),
    Variant("svf", "float32", _WIDE, b_rows="linear"),
    Variant("delay", "float64", _NARROW, delay_rows="per-sample", fraction="cubic"),
    Variant("comb", "float32", _WIDE, 1, "constant", 1, "linear", "linear", "linear"),
)

# For `forward`, each row mode meets interleaved rows, single rows, a complex type and an order
# above 32.
COVERING = (
    *CORE,
    Variant("forward", "float32", _WIDE, 2, "constant"),
    Variant("forward", "float64", _WIDE, 3, "hold"),
    Variant("forward", "complex64", _WIDE, 4, "linear"),
    Variant("forward", "float32", _NARROW, 32, "linear"),
    Variant("forward", "float32", _NARROW, 33, "per-sample"),
    Variant("forward", "float64", _WIDE, 40, "constant"),
    Variant("forward", "complex64", _NARROW, 33, "hold"),
    Variant("forward", "complex128", _NARROW, 2, "per-sample"),
    Variant("forward", "float32", _NARROW, 1, "per-sample"),
    Variant("fir", "float32", _WIDE, zeros=1, b_rows="per-sample"),
    Variant("fir", "float64", _NARROW, zeros=33, b_rows="hold"),
    Variant("fir", "complex64", _NARROW, zeros=0, b_rows="linear"),
    Variant("iir", "float32", _WIDE, 2, "per-sample", 1, "per-sample"),
    Variant("iir", "float32", _WIDE, 2, "linear", 1, "linear"),
    Variant("iir", "float32", _NARROW, 1, "constant", 1, "constant"),
    Variant("iir", "complex128", _NARROW, 1, "hold", 2, "hold"),
    Variant("iir", "complex64", _NARROW, 1, "constant", 0, "linear"),
    Variant("iir", "complex128", _NARROW, 2, "per-sample", 3, "constant"),
    Variant("svf", "float64", _NARROW, b_rows="per-sample"),
    Variant("svf", "float64", _NARROW, b_rows="constant"),
    Variant("svf", "float32", _WIDE, b_rows="per-sample"),
    Variant("delay", "complex64", _WIDE, delay_rows="hold", fraction="linear"),
    Variant("comb", "float64", _NARROW, 0, None, 0, "constant", "constant", "linear"),
    Variant("comb", "complex128", _NARROW, 2, "per-sample", 2, "per-sample", "per-sample", "cubic"),
)

# Enough to put each kind of kernel on threads, and to cut a long signal in time.
LARGE = (
    Variant("forward", "float32", _WIDE, 2, "per-sample"),
    Variant("forward", "float32", _NARROW, 32, "linear"),
    Variant("forward", "float64", _WIDE, 40, "constant"),
    Variant("forward", "complex128", _NARROW, 2, "per-sample"),
    Variant("fir", "float32", _WIDE, zeros=1, b_rows="linear"),
    Variant("iir", "float32", _WIDE, 2, "constant", 2, "constant"),
    Variant("smooth", "float64", _WIDE),
)


# One of each kind of kernel that may cut a very long row into stretches of time.
SEAMED = (
    Variant("forward", "float32", _NARROW, 1, "per-sample"),
    Variant("forward", "float64", _NARROW, 6, "hold"),
    Variant("forward", "float32", _NARROW, 32, "linear"),
    Variant("iir", "float32", _NARROW, 1, "constant", 1, "constant"),
    Variant("smooth", "float32", _NARROW),
)


# One for each filter, to take through each of Torch's routes.
ROUTED = (
    Variant("forward", "float64", _NARROW, 6, "per-sample"),
    Variant("fir", "float32", _WIDE, zeros=1, b_rows="linear"),
    Variant("iir", "float32", _WIDE, 2, "constant", 2, "constant"),
    Variant("smooth", "float64", _WIDE),
    *(variant for variant in CORE if variant.filter in NETWORKS),
)


def every_variant() -> list[Variant]:
    """The full product, with orders on both sides of the usual vector widths."""
    orders = (0, 1, 2, 3, 4, 5, 7, 8, 9, 16, 17, 22, 32, 33, 65)
    variants = [Variant("smooth", *kind) for kind in product(TYPES[:2], (_NARROW, _WIDE))]
    for order, mode, dtype, wide in product(orders, ROW_MODES, TYPES, (_NARROW, _WIDE)):
        variants.append(Variant("forward", dtype, wide, order, mode))
        variants.append(Variant("fir", dtype, wide, zeros=order, b_rows=mode))
        pairs = dict.fromkeys([(mode, mode), (mode, "constant"), ("constant", mode)])
        for zeros, (a_rows, b_rows) in product(sorted({0, 2, order}), pairs):
            variants.append(Variant("iir", dtype, wide, order, a_rows, zeros, b_rows))
    for mode, dtype, wide in product(ROW_MODES, TYPES, (_NARROW, _WIDE)):
        variants += [Variant("svf", dtype, wide, b_rows=mode)] * (dtype in TYPES[:2])
        for fraction, loop in product(("linear", "cubic"), dict.fromkeys((mode, "constant"))):
            variants.append(Variant("delay", dtype, wide, delay_rows=mode, fraction=fraction))
            for order, zeros in ((0, 0), (0, 1), (2, 2), (33, 0)):
                poles = loop if order else None
                variants.append(
                    Variant("comb", dtype, wide, order, poles, zeros, loop, mode, fraction)
                )
    return variants
