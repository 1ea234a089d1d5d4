"""allpole's errors, which are also of the kinds that the originals raise."""

from allpole._errors import ArgumentError, ArgumentTypeError


class AxisError(ArgumentError, IndexError):
    """An array lacks an axis that it should have."""


class RangeError(ArgumentError, AssertionError):
    """A value is out of its range, which torchcomp asserts."""


class ShapeError(ArgumentError, AssertionError):
    """Shapes do not suit each other, which torchlpc asserts."""


class TensorError(ArgumentError, RuntimeError):
    """Tensors do not suit each other, which Torch reports as a RuntimeError."""


class UnsupportedTypeError(ArgumentTypeError, NotImplementedError):
    """An array holds what cannot be filtered."""
