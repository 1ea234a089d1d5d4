"""The error-to-signal ratio."""

from allpole._core.operands import as_operands
from allpole._errors import ArgumentError
from allpole.protocol import Array


def esr(output: Array, target: Array) -> Array:
    """Return the error-to-signal ratio, `sum((output - target)**2) / sum(target**2)`.

    Parameters
    ----------
    output, target : array or tensor
        Real signals of one shape. The sums run over all of their axes.

    Returns
    -------
    scalar
        A fraction, not a percentage, and differentiable on tensors. A silent target gives
        infinity, or NaN if the output is silent too.

    Examples
    --------
    >>> float(esr([1.0, 0.0], [1.0, 1.0]))
    0.5
    """
    xp, (output, target) = as_operands(output=output, target=target, real=True)
    if output.shape != target.shape:
        raise ArgumentError(
            f"output has the shape {tuple(output.shape)} and target {tuple(target.shape)}; "
            "make them equal"
        )
    return xp.sum((output - target) ** 2) / xp.sum(target**2)
