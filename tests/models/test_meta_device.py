"""Models are built on the meta device, and get their values from a `state_dict`."""

import pytest
import torch

import allpole
from allpole.models import Compressor, PaperPhaser, Phaser
from support.torch_models import MODELS, RATE, Player, noise

pytestmark = pytest.mark.filterwarnings("error")


def materialised(model, weights, assign):
    if not assign:
        model.to_empty(device="cpu")
        for tensor in (*model.parameters(), *model.buffers()):
            tensor.detach().fill_(torch.nan)  # Fresh memory may hold the right values by chance.
    model.load_state_dict(weights, assign=assign)
    return model


@pytest.mark.parametrize("assign", [False, True], ids=["to_empty", "assign"])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_from_the_meta_device_sounds_the_same(name, assign):
    model = MODELS[name]()
    with torch.device("meta"):
        empty = MODELS[name]()
    assert all(tensor.is_meta for tensor in (*empty.parameters(), *empty.buffers()))
    loaded = materialised(empty, model.state_dict(), assign)
    assert torch.equal(Player(loaded)(noise(0)), Player(model)(noise(0)))


@pytest.mark.parametrize("assign", [False, True], ids=["to_empty", "assign"])
@pytest.mark.parametrize(
    ("built", "saved"), [("compressor", "soft compressor"), ("soft compressor", "compressor")]
)
def test_a_compressor_takes_on_the_design_of_its_weights(built, saved, assign):
    model = MODELS[saved]()
    model.taps = [1.0, 0.5]
    with torch.device("meta"):
        empty = MODELS[built]()
        empty.taps = [1.0, 0.0]
        loaded = materialised(empty, model.state_dict(), assign)
    torch.testing.assert_close(loaded(noise(0)), model(noise(0)))


@pytest.mark.parametrize(
    ("kind", "name"), [(Compressor, "mix"), (Phaser, "feedback"), (PaperPhaser, "feedback")]
)
def test_settings_are_still_checked(kind, name):
    with torch.device("meta"):
        with pytest.raises(allpole.ArgumentError, match=name):
            kind(RATE, **{name: 2})
        model = kind(RATE)
    setattr(model, name, 0.5)
    with pytest.raises(allpole.ArgumentError, match=name):
        setattr(model, name, 2)
