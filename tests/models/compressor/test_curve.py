"""The static curve's own gradient, against autograd."""

import pytest
import torch

from allpole._core.operands import namespace_of
from allpole.models.compressor._curve import quick_static_gain
from allpole.models.compressor._path import static_gain


@pytest.mark.parametrize("rows", [(), (2,), (3, 1)], ids=str)
def test_the_gradient_is_that_of_the_formula(rows):
    generator = torch.Generator().manual_seed(0)

    def uniform(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    power = 10 ** (6 * uniform(2, 50) - 3)
    power[:, 0], power[:, 1] = 0, 1  # Silence, and the knee.
    inputs = [each.requires_grad_() for each in (power, uniform(*rows, 1), 0.5 + uniform(*rows, 1))]
    quick, general = (f(namespace_of(power), *inputs) for f in (quick_static_gain, static_gain))
    assert "InPlace" in quick.grad_fn.name()
    weights = uniform(*general.shape)
    results = [(y, *torch.autograd.grad(y, inputs, weights)) for y in (quick, general)]
    # A sum has up to 300 terms of one sign, each a few roundings off.
    torch.testing.assert_close(*results, rtol=1e-13, atol=0)
