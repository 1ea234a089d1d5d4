"""The signal path of the paper's phaser, over the array library `xp`."""

import math
from typing import Any

from allpole import design
from allpole._core.devices import send
from allpole._core.operands import Namespace, clamp, lerp, pad_last_axis
from allpole.models.phaser._settings import PaperSettings
from allpole.protocol import Array

STAGES = 4
FEEDBACK_LIMIT = 0.999


def process(
    xp: Namespace,
    filters: Any,
    settings: PaperSettings,
    x: Array,
    samples: Array,
    state: Any,
    rates: tuple[float, float],
) -> tuple[Array, Any]:
    """Return the output for the samples so numbered, and the filter's next state."""
    ratio, hop = rates[0] / rates[1], hop_samples(settings, rates[0])
    hops = samples * ratio / hop
    first, before = xp.floor(hops[..., :1]), xp.floor(hops)
    # In whole numbers, the count follows the length of the signal in a traced graph too.
    count = (x.shape[-1] * math.ceil(ratio) + hop - 1) // hop + 2
    controls = first + xp.arange(count, device=x.device)
    known = poles(xp, settings, controls * hop / rates[0])
    index = xp.astype(before - first, xp.int64)
    start, end = (xp.take_along_axis(known, index + step, axis=-1) for step in (0, 1))
    p = lerp(xp, start, end, hops - before)
    b, a = coefficients(xp, settings, p, (1 - ratio) / (1 + ratio))
    return filters.iir(x, b, a, state=state, return_state=True)


def hop_samples(settings: PaperSettings, sample_rate: float) -> int:
    """Return the distance between control points."""
    return max(round(settings.hop_ms / 1000 * sample_rate), 1)


def run_mlp(xp: Namespace, layers: list[dict[str, Array]], lfo: Array) -> Array:
    """Map each value through the layers."""
    hidden = lfo[..., None]
    for layer in layers:
        output = hidden @ layer["weight"].mT + layer["bias"]
        hidden = xp.tanh(output)
    return output[..., 0]


def poles(xp: Namespace, settings: PaperSettings, seconds: Array) -> Array:
    """Return the stages' pole at each of the times."""
    angle = 2 * math.pi * (settings.rate_hz * seconds) + settings.phase_radians
    lfo = settings.amplitude * xp.exp(-(settings.sigma**2) * seconds) * xp.cos(angle)
    w = run_mlp(xp, settings.mlp, lfo)
    return xp.tanh(xp.tan(math.pi / 4 - settings.bias - settings.depth * (1 + w) / 2))


def coefficients(
    xp: Namespace, settings: PaperSettings, p: Array, warp: float
) -> tuple[Array, Array]:
    """Return `b` and `a` for each pole, with `1/z` replaced by `(1/z - warp) / (1 - warp/z)`.

    That is the same analogue filter, transformed at another sample rate.
    """
    biquad_a = pad_last_axis(xp, design.stability_triangle(settings.raw_biquad_a), 1, 0, fill=1)
    biquad = xp.stack([settings.biquad_b, biquad_a])
    if warp:
        p = (p + warp) / (1 + warp * p)
        mixed = [[1, -2 * warp, warp**2], [-warp, 1 + warp**2, -warp], [warp**2, -2 * warp, 1]]
        biquad = biquad @ send(mixed, p.device, p.dtype)

    # Every coefficient is a polynomial in p, so the algebra is done once, on a row a power.
    binomials = [(-1) ** k * math.comb(STAGES, k) for k in range(STAGES + 1)]
    chain_a = xp.diag(send(binomials, p.device, p.dtype))
    chain_b = xp.flip(chain_a, axis=-1)
    loop_a = chain_a - clamp(xp, settings.feedback, -FEEDBACK_LIMIT, FEEDBACK_LIMIT) * chain_b
    b, _ = design.cascade([(settings.through_gain * loop_a + chain_b, None), (biquad[0], None)])
    a, _ = design.cascade([(loop_a, None), (biquad[1], None)])
    squared = p * p
    powers = xp.stack([xp.ones_like(p), p, squared, squared * p, squared * squared], axis=-2)
    powers = (powers / (a[:, 0] @ powers)[..., None, :]).mT
    return powers @ b, powers @ a[:, 1:]
