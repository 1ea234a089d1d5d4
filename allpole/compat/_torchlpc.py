"""torchlpc's entry points."""

from typing import Any

from allpole._filters import forward
from allpole.compat._errors import ShapeError
from allpole.protocol import Array

__all__ = ["linear_recurrence", "sample_wise_lpc"]


def sample_wise_lpc(x: Array, a: Array, zi: Array | None = None, return_zf: bool = False) -> Any:
    """Run `allpole.forward` with the signature of `torchlpc.sample_wise_lpc`.

    Parameters
    ----------
    x : tensor, shape (B, T)
    a : tensor, shape (B, T, M)
    zi : tensor, shape (B, M), optional
        The past outputs, the newest first: the `state` of `allpole.forward`.
    return_zf : bool
        Also return the `zi` of the next block.

    Returns
    -------
    tensor, shape (B, T)
        The output, or with `return_zf` a tuple of it and the next `zi`.

    Examples
    --------
    >>> sample_wise_lpc(torch.tensor([[1.0, 0, 0]]), torch.full((1, 3, 1), -0.5))
    tensor([[1.0000, 0.5000, 0.2500]])
    """
    return forward(x, a, state=zi, return_state=return_zf)


def linear_recurrence(a: Array, x: Array, zi: Array | None = None) -> Any:
    """Run `y[n] = x[n] + a[n] * y[n-1]`, as `torchlpc.linear_recurrence` does.

    `a` comes first, and its sign is the opposite of that in `allpole.forward`.

    Parameters
    ----------
    a, x : tensor, shape (B, T)
    zi : tensor, shape (B,), optional
        The output before the first sample. Zeros by default.

    Returns
    -------
    tensor, shape (B, T)

    Examples
    --------
    >>> linear_recurrence(torch.full((1, 3), 0.5), torch.tensor([[1.0, 0, 0]]))
    tensor([[1.0000, 0.5000, 0.2500]])
    """
    if x.ndim != 2 or a.shape != x.shape:
        raise ShapeError(
            f"a has shape {tuple(a.shape)} and x {tuple(x.shape)}; expected (B, T) for both. "
            "For other shapes use allpole.forward(x, -a[..., None]), which broadcasts."
        )
    if zi is not None and zi.shape != x.shape[:1]:
        raise ShapeError(
            f"zi has shape {tuple(zi.shape)}; expected ({x.shape[0]},), a number for each row of x"
        )
    return forward(x, -a[..., None], state=None if zi is None else zi[:, None])
