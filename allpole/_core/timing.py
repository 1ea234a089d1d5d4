"""Which coefficient rows apply at which sample."""

from typing import Any, NamedTuple


class Timing(NamedTuple):
    """Row `k` of a coefficient array holds at sample `k * hop`, and the last row holds for ever.

    So an array of one row is constant, and `hop=1` gives each sample a row of its own.
    """

    hop: int = 1
    linear: bool = False
    """Whether to interpolate between rows, or else hold each. Always False when `hop` is 1."""

    def locate(self, n: int, rows: int) -> tuple[int, int, float]:
        """Return `(k, next_k, weight)`: sample `n` uses `a[k] + weight * (a[next_k] - a[k])`."""
        k, offset = divmod(n, self.hop)
        if k >= rows - 1:
            return rows - 1, rows - 1, 0.0
        return (k, k + 1, offset / self.hop) if self.linear else (k, k, 0.0)

    def row_at(self, coefficients: Any, n: int) -> Any:
        """Return the `(..., M)` coefficients at sample `n`, from `(..., rows, M)`."""
        k, next_k, weight = self.locate(n, coefficients.shape[-2])
        row = coefficients[..., k, :]
        return row if k == next_k else row + weight * (coefficients[..., next_k, :] - row)
