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
    """
    return forward(x, a, state=zi, return_state=return_zf)
