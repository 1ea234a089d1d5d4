"""The Schur-Cohn test in rational arithmetic, which no rounding can fool."""

from fractions import Fraction


def is_stable(row, radius=1):
    """Whether every pole of the real coefficients `row` lies strictly within `radius`."""
    a = [Fraction(value) / Fraction(radius) ** lag for lag, value in enumerate(row, 1)]
    while a:
        k = a.pop()
        if abs(k) >= 1:
            return False
        a = [(own - k * mirrored) / (1 - k * k) for own, mirrored in zip(a, a[::-1], strict=True)]
    return True
