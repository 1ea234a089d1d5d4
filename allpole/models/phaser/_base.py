"""What the two forms of the phaser share: a clock for the LFO, and streaming in chunks."""

from abc import abstractmethod
from typing import Any, NamedTuple

import torch

from allpole._errors import ArgumentError, ArgumentTypeError
from allpole.models._fields import Fields
from allpole.models._model import Effect

# Coefficients at every sample take some 30 times the memory of the audio.
_CHUNK_SAMPLES = 2**15


class PhaserState(NamedTuple):
    """The number of the next sample, and what the filters remember; None at rest.

    The LFO is computed from that number, not accumulated, so its phase never drifts.
    """

    position: torch.Tensor
    filters: Any = None


class PhaserBase(Effect):
    """A filter that an LFO sweeps, computed in float64."""

    kind = "phaser"

    @staticmethod
    def state_at(position: int | torch.Tensor) -> PhaserState:
        """Return a state with the filters at rest and the LFO where it is at sample `position`.

        To train on a batch of excerpts from one recording, pass their first samples' numbers.
        """
        position = torch.as_tensor(position)
        if position.is_floating_point() or position.is_complex():
            raise ArgumentTypeError(
                f"position holds {position.dtype}, but must count samples; round it to integers"
            )
        return PhaserState(position)

    def _process(
        self, x: torch.Tensor, state: Any, sample_rate: float
    ) -> tuple[torch.Tensor, PhaserState]:
        if state is None:
            state = self.state_at(0)
        if not isinstance(state, PhaserState):
            raise ArgumentTypeError(
                f"state is {type(state).__name__}, but must be what this phaser returned for the "
                "block before, or come from state_at"
            )
        position, filters = state.position.to(x.device), state.filters
        sizes = zip(reversed(position.shape), reversed(x.shape[:-1]), strict=False)
        if position.ndim >= x.ndim or any(size not in (1, full) for size, full in sizes):
            raise ArgumentError(
                f"state has positions of shape {tuple(position.shape)}, but x has the batch axes "
                f"{tuple(x.shape[:-1])}; give state_at one position, or one for each row"
            )
        if x.shape[-1] == 0:
            return x, state
        outputs = []
        for chunk in x.split(_CHUNK_SAMPLES, dim=-1):
            samples = position[..., None] + torch.arange(chunk.shape[-1], device=x.device)
            y, filters = self._filter(chunk.double(), samples.double(), filters, sample_rate)
            outputs.append(y)
            position = position + chunk.shape[-1]
        return torch.cat(outputs, dim=-1), PhaserState(position, filters)

    @abstractmethod
    def _filter(
        self, x: torch.Tensor, samples: torch.Tensor, filters: Any, sample_rate: float
    ) -> tuple[torch.Tensor, Any]:
        """Return the output for the samples so numbered, and the filters' next state."""


def as_fields(**arguments: Any) -> Fields:
    """Wrap a constructor's arguments, so that they are checked as those in a file are."""
    return Fields({name: _as_json(value) for name, value in arguments.items() if value is not None})


def _as_json(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def parameter(value: Any) -> torch.nn.Parameter:
    """Make a float64 parameter with storage of its own."""
    return torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))
