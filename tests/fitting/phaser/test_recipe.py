"""`train_paper_phaser`, from the paper's random start and from a model that is to be refined."""

import copy
import math

import numpy as np
import pytest
import torch
from torch.func import functional_call
from torch.nn.utils import clip_grad_norm_, parameters_to_vector

from allpole.fitting import train_paper_phaser
from allpole.models import PaperPhaser
from support.phaser_pedals import RATE, esr, noise, run_loop, sine

RATE_HZ, FEEDBACK = 3.0, 0.3


def simulated(dry, feedback=FEEDBACK):
    break_hz = 400 * 2 ** sine(RATE_HZ * np.arange(dry.size) / RATE + 0.3)
    return dry + run_loop(dry, break_hz, RATE, feedback=feedback)[1]


def random_start(seed, **options):
    torch.manual_seed(seed)
    return PaperPhaser.random(RATE, **options)


def test_a_simulated_phaser_is_recovered_from_the_papers_start():
    dry, model = noise(2), random_start(4)
    wet, half = simulated(dry), dry.size // 2
    assert abs(model.rate_hz.item()) != pytest.approx(RATE_HZ, rel=0.5)
    for epochs in (1200, 400):
        train_paper_phaser(model, dry[:half], wet[:half], epochs=epochs)
    model.sigma = 0
    assert abs(model.rate_hz.item()) == pytest.approx(RATE_HZ, rel=0.01)
    assert model.feedback.item() == pytest.approx(FEEDBACK, abs=0.03)
    assert esr(model.render(dry)[half:], wet[half:]) < 0.01


class Sampled(PaperPhaser):
    def forward(self, x):
        return self.frequency_sampled(x)


def reference_losses(model, dry, wet, steps, *, units=None, sign=None, clip=math.inf):
    """Run Adam on parameters in other units, and through the feedback's absolute value."""
    units = {name: (units or {}).get(name, 1) for name, _ in model.named_parameters()}
    raw = {n: (each.detach() / units[n]).requires_grad_() for n, each in model.named_parameters()}
    optimiser, losses = torch.optim.Adam(raw.values(), lr=5e-4), []
    for _ in range(steps):
        values = {name: each * units[name] for name, each in raw.items()}
        if sign is not None:
            values["feedback"] = sign * values["feedback"].abs()
        loss = (functional_call(model, values, dry) - wet).square().sum() / wet.square().sum()
        optimiser.zero_grad()
        loss.backward()
        clip_grad_norm_(raw.values(), clip)
        optimiser.step()
        losses.append(loss.item())
    return losses


@pytest.mark.parametrize(("sampled", "sign"), [(False, 1), (False, -1), (True, 1)])
def test_a_random_start_moves_as_the_authors_parameters_do(sampled, sign):
    # A quiet target makes the gradient large enough to clip, and its feedback has the other sign.
    dry, model = noise(0.1), random_start(1, hop_ms=20)
    dry, wet = torch.tensor(dry), torch.tensor(0.5 * simulated(dry, -sign * 0.7))
    model.feedback = sign * 0.002
    reference = (Sampled if sampled else PaperPhaser)(RATE, hop_ms=20)
    reference.load_state_dict(model.state_dict())
    choices = {"units": {"rate_hz": 50 / (2 * math.pi), "sigma": math.sqrt(50)}, "sign": sign}
    wanted = reference_losses(reference, dry, wet, 20, clip=math.inf if sampled else 0.5, **choices)
    found = train_paper_phaser(model, dry, wet, epochs=20, frequency_sampling=sampled)
    # Adam's epsilon is all that differs, where nothing is clipped.
    np.testing.assert_allclose(found, wanted, rtol=1e-7)


def test_a_lightly_damped_model_takes_plain_steps_and_may_change_its_feedbacks_sign():
    torch.manual_seed(0)
    model, dry = PaperPhaser(RATE, bias=0.1, feedback=0.002), noise(0.1)
    dry, wet = torch.tensor(dry), torch.tensor(simulated(dry, -0.7))
    wanted = reference_losses(model, dry, wet, 20)
    np.testing.assert_allclose(train_paper_phaser(model, dry, wet, epochs=20), wanted, rtol=1e-9)
    assert model.feedback.item() < 0


@pytest.mark.parametrize(
    ("hop", "shape"), [(80, (8001,)), (80, (2, 3000)), (79, (8000,)), (9000, (8000,))]
)
def test_the_loss_on_a_long_signal_is_nearly_the_models_own(hop, shape):
    torch.manual_seed(0)
    model = PaperPhaser(RATE, hop_ms=1000 * hop / RATE, rate_hz=2, depth=1, bias=0, feedback=0.5)
    dry = noise(math.prod(shape) / RATE).reshape(shape)
    still = copy.deepcopy(model)
    still.amplitude = 0
    wet = model.render(dry)
    (loss,) = train_paper_phaser(model, dry, wet, epochs=1)
    assert loss < 1e-4 * esr(still.render(dry), wet)


def test_a_subclass_trains_through_its_own_signal_path():
    class Inverted(PaperPhaser):
        def forward(self, x):
            return -super().forward(x)

    model, dry = Inverted(RATE), torch.tensor(noise(0.1))
    assert train_paper_phaser(model, dry, model(dry), epochs=1) == [0]


def test_frozen_parameters_stay_as_they_are():
    model, dry = random_start(0), noise(0.1)
    frozen = [each.requires_grad_(False) for each in (model.rate_hz, model.feedback)]
    before, sigma = parameters_to_vector(frozen), model.sigma.item()
    train_paper_phaser(model, dry, simulated(dry), epochs=3)
    assert torch.equal(parameters_to_vector(frozen), before)
    assert model.sigma.item() != sigma


def test_the_random_start_is_damped_per_hop_and_draws_its_sweep():
    starts = [random_start(seed, hop_ms=40).settings() for seed in range(30)]
    assert [each["sigma"] ** 2 * 0.04 for each in starts] == pytest.approx([0.6**2] * 30)
    for name, most in {"depth": 0.5, "bias": 0.1}.items():
        shares = [each[name] / most for each in starts]
        assert 0 <= min(shares) < 0.2 < 0.8 < max(shares) < 1
