"""torchlpc's entry point."""

from typing import Any

from allpole._filters import forward
from allpole.protocol import Array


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
