"""A traced model records what it computes, and not the values that it met."""

import pytest
import torch

from support.torch_models import MODELS, Player, noise
from support.tracers import each_tracer, quiet_tracing, through_torchscript

pytestmark = quiet_tracing


@pytest.mark.slow
@each_tracer
@pytest.mark.parametrize("name", MODELS)
def test_a_traced_model_is_right_on_other_input(name, trace):
    model = Player(MODELS[name]())
    traced = trace(model, noise(0))

    def results(run):
        y = run(x := (2 * noise(1)).requires_grad_())
        return y, *torch.autograd.grad(y.square().mean(), x)

    torch.testing.assert_close(results(traced), results(model))


@pytest.mark.parametrize("name", [n for n in MODELS if "compressor" in n or "phaser" in n])
def test_a_saved_trace_of_an_effect_is_right_at_other_lengths(name):
    model = MODELS[name]()
    traced = through_torchscript(model, noise(0))
    for length in (100, 1024, 1025):
        torch.testing.assert_close(traced(noise(1, length)), model(noise(1, length)))
