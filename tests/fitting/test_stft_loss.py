import pytest
import torch

from allpole import AllpoleError
from allpole.fitting import STFTLoss


def plain_loss(x, target):
    total = 0
    for size, hop, width in ((1024, 120, 600), (2048, 240, 1200), (512, 50, 240)):
        window = torch.hann_window(width, dtype=x.dtype)
        ours, theirs = (
            torch.stft(rows, size, hop, width, window, return_complex=True).abs().clamp(min=1e-4)
            for rows in (x, target)
        )
        total += (ours - theirs).norm() / theirs.norm() + (ours.log() - theirs.log()).abs().mean()
    return total / 3


def signals(*shape):
    """Noise that fades from full scale to far below the loss's floor."""
    noise = torch.randn(2, *shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x, target = noise * torch.logspace(0, -8, shape[-1])
    return x.requires_grad_(), target


@pytest.mark.parametrize("length", [1025, 2400, 6000, 6007])
def test_the_value_and_gradient_equal_a_plain_implementation(length):
    x, target = signals(3, length)
    ours, plain = STFTLoss(target)(x), plain_loss(x, target)
    torch.testing.assert_close(ours, plain, rtol=1e-12, atol=0)
    (gradient,), (expected,) = (torch.autograd.grad(loss, x) for loss in (ours, plain))
    assert (gradient - expected).norm() < 1e-9 * expected.norm()


def test_each_row_can_be_scored_alone():
    x, target = signals(2, 2, 1500)
    expected = [
        plain_loss(*pair) for pair in zip(x.flatten(0, 1), target.flatten(0, 1), strict=True)
    ]
    torch.testing.assert_close(STFTLoss(target).per_row(x), torch.stack(expected).reshape(2, 2))


@pytest.mark.parametrize("length", [1, 2, 130])
def test_a_signal_shorter_than_the_windows_has_a_true_gradient(length):
    x, target = torch.randn(2, length, generator=torch.Generator().manual_seed(1)).double()
    assert torch.autograd.gradcheck(STFTLoss(target), x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_perfect_match_has_no_loss_and_no_gradient(level):
    x = (level * signals(2, 1500)[1]).float().requires_grad_()
    loss = STFTLoss(x)(x)
    assert loss == 0
    assert not torch.autograd.grad(loss, x)[0].any()


def test_mistakes_are_named():
    with pytest.raises(AllpoleError, match=r"shape \(2, 900\)"):
        STFTLoss(torch.ones(2, 900))(torch.ones(900))
    with pytest.raises(AllpoleError, match="not empty"):
        STFTLoss(torch.ones(2, 0))
    with pytest.raises(AllpoleError, match="from_numpy"):
        STFTLoss(torch.ones(900).numpy())
    with pytest.raises(AllpoleError, match="audio is list"):
        STFTLoss(torch.ones(1))([1.0])
