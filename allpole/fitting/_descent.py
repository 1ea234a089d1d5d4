"""What the paper's two recipes share: full-batch gradient descent that keeps its best step."""

import copy
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from allpole._core.operands import check_count
from allpole._errors import ArgumentError

EpochCallback: TypeAlias = Callable[[int, float], None]


def check_signals(model: torch.nn.Module, dry: Any, wet: Any) -> tuple[Tensor, Tensor]:
    """Return two recordings as tensors on the model's device."""
    device = next(model.parameters()).device
    # Torch warns of sharing a read-only array, and refuses a reversed one.
    copies = (x if isinstance(x, Tensor) else torch.from_numpy(np.array(x)) for x in (dry, wet))
    dry, wet = (x.detach().to(device) for x in copies)
    if dry.shape != wet.shape:
        raise ArgumentError(
            f"dry has the shape {tuple(dry.shape)} and wet {tuple(wet.shape)}; make them equal"
        )
    if not (0 < wet.double().square().sum() < math.inf and dry.isfinite().all()):
        raise ArgumentError("wet is silent, or a recording holds NaN; repair the recordings")
    return dry, wet


def descend(
    model: torch.nn.Module,
    measure_loss: Callable[[], Tensor],
    optimiser: torch.optim.Optimizer,
    epochs: int,
    on_epoch: EpochCallback | None,
) -> list[float]:
    """Return the loss before each step. However it ends, the model gets its best parameters."""
    history, least, best = [], math.inf, copy.deepcopy(model.state_dict())
    try:
        for epoch in range(check_count("epochs", epochs)):
            optimiser.zero_grad()
            with torch.enable_grad():
                loss = measure_loss()
            history.append(loss.item())
            if not math.isfinite(history[-1]):
                break
            if history[-1] < least:
                least, best = history[-1], copy.deepcopy(model.state_dict())
            loss.backward()
            optimiser.step()
            if on_epoch is not None:
                on_epoch(epoch + 1, least)
    finally:
        model.load_state_dict(best)
    return history
