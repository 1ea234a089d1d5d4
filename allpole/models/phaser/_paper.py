"""The phaser as the paper defines it."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

import allpole
from allpole import design
from allpole._frequency_sampling import frequency_sampling
from allpole.models._fields import Fields
from allpole.models.phaser._base import PhaserBase, as_fields, parameter

STAGES = 4

_WIDTHS = (1, 8, 8, 8, 1)
_FEEDBACK_LIMIT = 0.999
_SCALARS = (
    "rate_hz",
    "phase_radians",
    "sigma",
    "amplitude",
    "depth",
    "bias",
    "through_gain",
    "feedback",
)


def run_mlp(parameters: Sequence[Tensor], lfo: Tensor) -> Tensor:
    """Map each value through the layers, given as weight, bias, weight and so on."""
    hidden = lfo[..., None]
    for weight, bias in zip(parameters[::2], parameters[1::2], strict=True):
        output = torch.nn.functional.linear(hidden, weight, bias)
        hidden = output.tanh()
    return output[..., 0]


class PaperPhaser(PhaserBase):
    """The paper's phaser: 182 parameters that drive one sixth-order time-varying filter.

    At the control rate, the damped LFO `amplitude * exp(-sigma**2 * t) * cos(2 * pi * rate_hz * t
    + phase_radians)` passes an MLP with three hidden layers of 8, giving `w`. The all-pass pole is
    `p = tanh(tan(pi / 4 - bias - depth * (1 + w) / 2))`, interpolated to every sample. The filter
    is `BQ(z) * (through_gain + A(z) / (1 - feedback * A(z)))` in direct form I, where
    `A(z) = ((p - 1/z) / (1 - p/z))**4`.

    Parameters
    ----------
    sample_rate
        In Hz.
    hop_ms
        The time between control points, rounded to whole samples. The paper takes 10 for fast
        LFOs, and up to 160 for slow ones.
    rate_hz, phase_radians, sigma, amplitude, depth, bias
        As above.
    through_gain, feedback
        The paper's `g1` and `g2`. Feedback acts up to 0.999 either way.

    Attributes
    ----------
    mlp
        Drawn from Torch's random generator.
    biquad_b, raw_biquad_a
        The biquad, flat at first. Its `a` is `design.stability_triangle(raw_biquad_a)`.
    """

    form = "paper"

    def __init__(
        self,
        sample_rate: float,
        *,
        hop_ms: float = 10.0,
        rate_hz: float = 1.0,
        phase_radians: float = 0.0,
        sigma: float = 0.6,
        amplitude: float = 1.0,
        depth: float = 0.25,
        bias: float = -0.3,
        through_gain: float = 1.0,
        feedback: float = 0.01,
    ) -> None:
        super().__init__(sample_rate)
        self._read_scalars(
            as_fields(
                hop_ms=hop_ms,
                rate_hz=rate_hz,
                phase_radians=phase_radians,
                sigma=sigma,
                amplitude=amplitude,
                depth=depth,
                bias=bias,
                through_gain=through_gain,
                feedback=feedback,
            )
        )
        self.mlp = torch.nn.ModuleList(
            torch.nn.Linear(inputs, outputs, dtype=torch.float64)
            for inputs, outputs in itertools.pairwise(_WIDTHS)
        )
        self.biquad_b = parameter([1.0, 0.0, 0.0])
        self.raw_biquad_a = parameter([0.0, 0.0])

    def _read_scalars(self, fields: Fields) -> None:
        self.hop_ms = fields.number("hop_ms", above=0, most=10_000)
        self.rate_hz = parameter(fields.number("rate_hz"))
        self.phase_radians = parameter(fields.number("phase_radians"))
        self.sigma = parameter(fields.number("sigma"))
        self.amplitude = parameter(fields.number("amplitude"))
        self.depth = parameter(fields.number("depth"))
        self.bias = parameter(fields.number("bias"))
        self.through_gain = parameter(fields.number("through_gain"))
        self.feedback = parameter(fields.number("feedback", above=-1, below=1))

    def break_hz(self, seconds: Tensor) -> Tensor:
        """Return the stages' break frequency at each of the times, as `Phaser` defines it."""
        p = self._poles(seconds.double())
        return self.sample_rate / math.pi * (1 - p) / (1 + p)

    def frequency_sampled(self, x: Tensor) -> Tensor:
        """Return the paper's baseline: the same filter, approximated frame by frame with FFTs.

        `x`, `(..., T)`, is a whole signal at the model's rate. A frame is four hops long.
        """
        x = self._check_audio(x)
        rows = torch.arange(-(-x.shape[-1] // self._hop) + 1, dtype=torch.float64, device=x.device)
        b, a = self._coefficients(self._poles(rows * self._hop / self.sample_rate), 0.0)
        return frequency_sampling(x.double(), b, a, hop=self._hop).to(x.dtype)

    @property
    def _hop(self) -> int:
        return max(round(self.hop_ms / 1000 * self.sample_rate), 1)

    def _shape(self, lfo: Tensor) -> Tensor:
        """Return the pole for each value of the LFO."""
        w = run_mlp([each.double() for each in self.mlp.parameters()], lfo)
        return (math.pi / 4 - self.bias.double() - self.depth * (1 + w) / 2).tan().tanh()

    def _poles(self, seconds: Tensor) -> Tensor:
        angle = 2 * math.pi * (self.rate_hz * seconds) + self.phase_radians
        return self._shape(self.amplitude * (-(self.sigma**2) * seconds).exp() * angle.cos())

    def _coefficients(self, p: Tensor, warp: float) -> tuple[Tensor, Tensor]:
        """Return `b` and `a` for each pole, with `1/z` replaced by `(1/z - warp) / (1 - warp/z)`.

        That is the same analogue filter, transformed at another sample rate.
        """
        raw_a = self.raw_biquad_a.double()
        biquad_a = torch.cat([torch.ones_like(raw_a[:1]), design.stability_triangle(raw_a)])
        biquad = torch.stack([self.biquad_b.double(), biquad_a])
        if warp:
            p = (p + warp) / (1 + warp * p)
            cross = [-warp, 1 + warp**2, -warp]
            biquad = biquad @ p.new_tensor(
                [[1, -2 * warp, warp**2], cross, [warp**2, -2 * warp, 1]]
            )

        # Every coefficient is a polynomial in p, so the algebra is done once, on a row a power.
        binomials = [(-1) ** k * math.comb(STAGES, k) for k in range(STAGES + 1)]
        chain_a = torch.diag(p.new_tensor(binomials))
        chain_b = chain_a.flip(-1)
        loop_a = chain_a - self._limited_feedback() * chain_b
        b, _ = design.cascade([(self.through_gain * loop_a + chain_b, None), (biquad[0], None)])
        a, _ = design.cascade([(loop_a, None), (biquad[1], None)])
        squared = p * p
        powers = torch.stack([torch.ones_like(p), p, squared, squared * p, squared * squared], -2)
        powers = (powers / (a[:, 0] @ powers)[..., None, :]).mT
        return powers @ b, powers @ a[:, 1:]

    def _limited_feedback(self) -> Tensor:
        return self.feedback.clamp(-_FEEDBACK_LIMIT, _FEEDBACK_LIMIT)

    def _filter(
        self, x: Tensor, samples: Tensor, filters: Any, sample_rate: float
    ) -> tuple[Tensor, Any]:
        ratio = self.sample_rate / sample_rate
        hops = samples * ratio / self._hop
        first, before = hops[..., :1].floor(), hops.floor()
        count = math.ceil(x.shape[-1] * ratio / self._hop) + 2
        controls = first + torch.arange(count, device=x.device)
        poles = self._poles(controls * self._hop / self.sample_rate)
        index = (before - first).long()
        p = torch.lerp(poles.gather(-1, index), poles.gather(-1, index + 1), hops - before)
        b, a = self._coefficients(p, (1 - ratio) / (1 + ratio))
        return allpole.iir(x, b, a, state=filters, return_state=True)

    def _to_fields(self) -> dict[str, Any]:
        return {
            "form": self.form,
            "hop_ms": self.hop_ms,
            **{name: getattr(self, name) for name in _SCALARS},
            "feedback": self._limited_feedback(),
            "biquad_b": self.biquad_b,
            "raw_biquad_a": self.raw_biquad_a,
            "mlp": [{"weight": layer.weight, "bias": layer.bias} for layer in self.mlp],
        }

    @classmethod
    def _from_fields(cls, fields: Fields, sample_rate: float) -> Self:
        model = cls(sample_rate)
        model._read_scalars(fields)
        model.biquad_b = parameter(fields.array("biquad_b", [3]))
        model.raw_biquad_a = parameter(fields.array("raw_biquad_a", [2]))
        layers = fields.sections("mlp")
        if len(layers) != len(model.mlp):
            raise fields.error("mlp", f"a list of {len(model.mlp)} layers")
        for layer, saved in zip(model.mlp, layers, strict=True):
            for name, drawn in list(layer.named_parameters()):
                setattr(layer, name, parameter(saved.array(name, drawn.shape)))
        return model
