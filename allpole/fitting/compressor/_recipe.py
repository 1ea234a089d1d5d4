"""The paper's way to train a compressor: gradient descent with momentum from fixed settings."""

import copy
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

import allpole
from allpole import design
from allpole.fitting._effect import DC_BLOCKER, Monitor
from allpole.fitting.recordings._pair import Pair
from allpole.models._file import converted
from allpole.models.compressor._module import Compressor

EPOCHS = 1000

_LEARNING_RATE = 100.0
_MOMENTUM = 0.9
_FIRST_RMS_COEFFICIENT = 0.3


def train_compressor(pair: Pair, monitor: Monitor, *, form: Any, epochs: int) -> Any:
    """Take `epochs` steps on the whole signal, and return the settings with the lowest loss.

    `form` is "paper" or "frequency-sampling"; what comes back is the paper's form either way.
    """
    # As in the paper, the very long FFTs run in double precision.
    dtype = torch.float32 if form == "paper" else torch.float64
    rms_s = design.coefficient_to_time(_FIRST_RMS_COEFFICIENT, sample_rate=pair.sample_rate)
    model = Compressor(
        pair.sample_rate, form=form, inverted=pair.gain < 0, dtype=dtype, rms_ms=1000 * rms_s
    )
    dry, wet = (
        torch.tensor(x[:, : pair.split], dtype=dtype)
        for x in (pair.dry_channels, pair.wet_channels)
    )
    optimiser = torch.optim.SGD(model.parameters(), lr=_LEARNING_RATE, momentum=_MOMENTUM)
    best, lowest = copy.deepcopy(model), math.inf
    with torch.enable_grad():
        for epoch in range(epochs):
            loss = paper_loss(model(dry)[:, pair.start :], wet[:, pair.start :])
            if loss.item() < lowest:
                best, lowest = copy.deepcopy(model), loss.item()
                monitor.keep(partial(converted, best, plain=True))
            monitor.show(epoch / epochs, f"epoch {epoch + 1}, lowest loss {lowest:.3g}")
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
    return converted(best, plain=True)


def paper_loss(output: Tensor, target: Tensor) -> Tensor:
    """Return the mean absolute error after the DC blocker."""
    return allpole.iir(output - target, *map(output.new_tensor, DC_BLOCKER)).abs().mean()
