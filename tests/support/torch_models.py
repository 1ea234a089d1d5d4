"""Every public Torch module, in each of its forms, and a way to play it."""

import torch

from allpole.models import (
    AcidSynth,
    Compressor,
    PaperPhaser,
    Phaser,
    SynthEncoder,
    SynthLine,
)
from support.synth_lines import known_line

RATE = 8000
LENGTH = 600
_LOUD = {"threshold_db": -20, "ratio": 4}

MODELS = {
    "compressor": lambda: Compressor(RATE, **_LOUD, slow_mix=0.3, taps=[0.8, 0.3], shelf_db=2),
    "paper compressor": lambda: Compressor(RATE, form="paper", inverted=True, **_LOUD),
    "sampled compressor": lambda: Compressor(RATE, form="frequency-sampling", **_LOUD),
    "peak compressor": lambda: Compressor(RATE, detector="peak", link="maximum", **_LOUD),
    "rms compressor": lambda: Compressor(RATE, detector="rms", link="average", mix=0.7, **_LOUD),
    "soft compressor": lambda: Compressor(RATE, knee_db=6, lookahead_ms=2, **_LOUD),
    "compressor by rows": lambda: Compressor(RATE, threshold_db=[-20, -10], dtype=torch.float64),
    "phaser": lambda: Phaser(RATE, feedback=0.5, stages=6),
    "drifting phaser": lambda: Phaser(RATE, drift_cycles=[0, 0.1, -0.1], drift_step_s=0.02),
    "paper phaser": lambda: PaperPhaser(RATE, feedback=0.4),
    "random paper phaser": lambda: PaperPhaser.random(RATE),
    "synth": lambda: AcidSynth(RATE),
    "biquad synth": lambda: AcidSynth(RATE, filter="biquad"),
    "lstm synth": lambda: AcidSynth(RATE, filter="lstm"),
    "sampled synth": lambda: AcidSynth(RATE, window=128),
    "encoder": lambda: SynthEncoder(AcidSynth(RATE), width=2),
    "line": known_line,
}


class Player(torch.nn.Module):
    """Gives any model the signature of an effect: its sound depends on `(2, LENGTH)` audio."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x):
        model = self.model
        if isinstance(model, SynthLine):
            return model()[:LENGTH] * x
        if isinstance(model, SynthEncoder):
            return model.synth(model(x, 55.0, 0.05), LENGTH)
        if isinstance(model, AcidSynth):
            per_note, per_row = model.raw_sizes
            rows = x[:, : 20 * per_row].reshape(2, 20, per_row)
            patch = model.constrain(x[:, :per_note], rows, 60 + x[:, 0], 0.05)
            return model(patch, LENGTH, glide=(x[:, 1], 0.02))
        return model(x)


def noise(seed, length=LENGTH):
    return 0.3 * torch.randn(2, length, generator=torch.Generator().manual_seed(seed))
