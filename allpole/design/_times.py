"""Times to and from the coefficients of one-pole smoothers."""

from allpole._core.arrays import on_own_device
from allpole._core.operands import as_operands, check_range, check_sample_rate, clamp
from allpole.protocol import Array

# A step response takes log(9) time constants to go from 10% to 90%; by custom that is rounded.
_TIME_CONSTANTS_PER_RISE = 2.2
# Any shorter time gives a coefficient of exactly 1, and zero would give a NaN gradient.
_SHORTEST_SAMPLES = 0.01


@on_own_device
def time_to_coefficient(time_s: Array, *, sample_rate: float) -> Array:
    """Return the coefficient `1 - exp(-2.2 / (time_s * sample_rate))` for `allpole.smooth`.

    Parameters
    ----------
    time_s : array of any shape
        The 10% to 90% rise time in seconds. Zero gives 1: no smoothing. A negative time is an
        error, except in a tensor or CuPy array, where it counts as zero.
    sample_rate : float
        In hertz.

    Returns
    -------
    array
        The coefficients, which keep their relative precision however long the time is.

    Examples
    --------
    >>> time_to_coefficient([0, 0.01], sample_rate=48000).round(5)
    array([1.     , 0.00457])
    """
    xp, (time_s,) = as_operands(time_s=time_s, real=True)
    check_range("time_s", time_s, time_s < 0, "zero or more seconds")
    samples = clamp(xp, time_s * check_sample_rate(sample_rate), _SHORTEST_SAMPLES)
    return -xp.expm1(-_TIME_CONSTANTS_PER_RISE / samples)


@on_own_device
def coefficient_to_time(coefficient: Array, *, sample_rate: float) -> Array:
    """Return the rise time in seconds: the inverse of `time_to_coefficient`.

    Parameters
    ----------
    coefficient : array of any shape
        From 0, which gives an infinite time, to 1, which gives zero. Anything else is an error,
        except in a tensor or CuPy array, where it counts as the nearer end.
    sample_rate : float
        In hertz.
    """
    xp, (coefficient,) = as_operands(coefficient=coefficient, real=True)
    check_range("coefficient", coefficient, (coefficient < 0) | (coefficient > 1), "from 0 to 1")
    frozen, instant = coefficient <= 0, coefficient >= 1
    inside = xp.where(frozen | instant, 0.5, coefficient)  # Keeps the ends' gradients finite.
    time_s = -_TIME_CONSTANTS_PER_RISE / check_sample_rate(sample_rate) / xp.log1p(-inside)
    return xp.where(frozen, xp.inf, xp.where(instant, 0.0, time_s))
