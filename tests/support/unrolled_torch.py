"""The filters as loops of plain tensor operations, which Torch differentiates by itself."""

import torch

import allpole


def _row(c, n, hop, interpolation):
    k, last = n // (hop or 1), c.shape[-2] - 1
    weight = n % hop / hop if hop and interpolation == "linear" else 0
    return (1 - weight) * c[..., min(k, last), :] + weight * c[..., min(k + 1, last), :]


def iir(x, b, a, state, hop=None, interpolation="linear"):
    zeros = b.shape[-1] - 1
    inputs, outputs = list(state[..., :zeros].unbind(-1)), list(state[..., zeros:].unbind(-1))
    for n in range(x.shape[-1]):
        inputs.insert(0, x[..., n])
        b_n, a_n = (_row(c, n, hop, interpolation).unbind(-1) for c in (b, a))
        driven = sum(tap * past for tap, past in zip(b_n, inputs, strict=False))
        outputs.insert(0, driven - sum(tap * past for tap, past in zip(a_n, outputs, strict=False)))
    return torch.stack(torch.broadcast_tensors(*outputs[: x.shape[-1]][::-1]), -1)


def forward(x, a, state, **options):
    return iir(x, x.new_ones(1, 1), a, state, **options)


def fir(x, b, state, **options):
    return iir(x, b, x.new_zeros(1, 0), state, **options)


def smooth(x, attack, release, state):
    outputs = [state[..., 0]]
    for sample in x.unbind(-1):
        c = torch.where(sample < outputs[-1], attack, release)
        outputs.append(c * sample + (1 - c) * outputs[-1])
    return torch.stack(outputs[1:], -1)


def problem(name, dtype=torch.float64, length=7, **options):
    """Return allpole's filter, the loop, and seeded inputs for both, some of which broadcast."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, dtype=dtype, generator=generator)

    rows = -(-length // options.get("hop", 1))
    x, b, a = draw(2, length), draw(2, rows, 3), 0.3 * draw(rows, 2)
    inputs = {
        "forward": (x, a, draw(2, 2)),
        "fir": (x[0].clone(), b, draw(2)),
        "iir": (x, b, a, draw(1, 4)),
        "smooth": (x, draw(2).sigmoid(), draw().sigmoid(), draw(1)),
    }[name]

    def ours(*tensors):
        return getattr(allpole, name)(*tensors[:-1], state=tensors[-1], **options)

    return ours, lambda *tensors: globals()[name](*tensors, **options), inputs


def assert_close(ours, expected):
    """Results here are a few hundred operations on numbers near 1 through well-damped filters."""
    for mine, theirs in zip(*map(torch.utils._pytree.tree_leaves, (ours, expected)), strict=True):
        bound = 500 * torch.finfo(theirs.dtype).eps * max(1, theirs.abs().max().item())
        torch.testing.assert_close(mine, theirs, rtol=0, atol=bound)
