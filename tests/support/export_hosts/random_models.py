"""Models of every form, with settings drawn from wide ranges."""

import numpy as np
import torch

from allpole.models import Compressor, LineNote, PaperPhaser, Phaser, SynthLine

RATES = (8000, 22050, 44100, 48000, 96000)


def _log(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def compressor(rng, index):
    settings = {
        "threshold_db": rng.uniform(-45, -10),
        "ratio": _log(rng, 1, 100),
        "makeup_db": rng.uniform(-12, 12),
        **{f"{name}_ms": _log(rng, 0.01, 200) for name in ("attack", "release", "rms")},
    }
    optional = {
        "rms_ms": 0,
        "slow_mix": rng.uniform(),
        "slow_attack_ms": _log(rng, 1, 100),
        "highpass_hz": _log(rng, 1, 300),
        "shelf_hz": _log(rng, 20, 9000),
        "shelf_db": rng.uniform(-9, 9),
        "taps": rng.normal(size=rng.integers(1, 20)) / 2,
        "knee_db": rng.uniform(0, 30),
        "mix": rng.uniform(),
        "lookahead_ms": rng.uniform(0, 5),
        "sidechain_hz": _log(rng, 20, 9000),
    }
    if index:
        settings |= {name: value for name, value in optional.items() if rng.random() < 0.6}
        settings["detector"] = ("paper", "peak", "rms", "envelope", "decibel", "decoupled")[
            index % 6
        ]
        settings["link"] = ("none", "average", "maximum", "mid")[index // 2 % 4]
    form, rate = "default" if index else "paper", rng.choice(RATES)
    return Compressor(rate, form=form, inverted=rng.random() < 0.5, dtype=torch.float64, **settings)


def phaser(rng, index):
    shelves = rng.integers(1, 4)
    drift = (
        {"drift_cycles": rng.uniform(-0.1, 0.1, index), "drift_step_s": 0.02} if index % 2 else {}
    )
    return Phaser(
        rng.choice(RATES),
        stages=int(rng.integers(1, 25)),
        rate_hz=_log(rng, 0.5, 8),
        phase_cycles=rng.uniform(-2, 2),
        sweep_hz=_log(rng, 200, 3000, index + 1),
        feedback=rng.uniform(-0.8, 0.8),
        loop_highpass_hz=_log(rng, 1, 300),
        loop_delay_samples=rng.choice([0, 1, rng.uniform()]),
        highpass_hz=_log(rng, 1, 100),
        shelf_hz=_log(rng, 50, 50000, shelves),
        shelf_gain=rng.uniform(0, 2, shelves),
        **{f"{name}_gain": rng.uniform(-1, 1) for name in ("dry", "loop", "wet")},
        **drift,
        stereo_phase_degrees=rng.uniform(-400, 400) if index % 3 else None,
    )


def paper_phaser(rng, index):
    with torch.random.fork_rng():
        torch.manual_seed(index)
        return PaperPhaser(
            rng.choice(RATES),
            hop_ms=_log(rng, 0.01, 40),
            rate_hz=rng.uniform(-8, 8),
            phase_radians=rng.uniform(-4, 4),
            sigma=rng.uniform(0, 2),
            amplitude=rng.uniform(0.5, 3),
            depth=rng.uniform(0.1, 0.5),
            bias=rng.uniform(-0.1, 0.4),
            through_gain=rng.uniform(-1, 1),
            feedback=rng.uniform(-0.7, 0.7),
            biquad_b=rng.normal(size=3),
            raw_biquad_a=rng.normal(size=2) / 2,
        )


def line(rng, index):
    """Its notes touch, overlap or leave rests, and some of them glide."""
    rate, filter = float(rng.choice(RATES)), ("lowpass", "biquad")[index % 2]
    ranges = {"cutoff_hz": (150, 0.45 * rate), "q": (0.5, 6)}
    ranges |= dict.fromkeys(("low", "band", "high") * (index % 2), (0.01, 2))
    notes, start_s = [], 0.003
    for _ in range(6):
        duration_s, pitch = rng.uniform(0.02, 0.06), rng.uniform(30, 80)
        knobs = rng.uniform([-1, 0, 0, 0.2, 0.1, 0.2], [2, 1, 4, 1, 4, 2])
        curves = {name: _log(rng, *ends, rng.integers(1, 9)) for name, ends in ranges.items()}
        glide = rng.uniform([-12, 0, -3], [12, 0.08, 6]) * (rng.random() < 0.4)
        notes.append(LineNote(start_s, duration_s, pitch, *knobs, curves, *glide))
        start_s += rng.choice([0.6 * duration_s, duration_s, 1.5 * duration_s, 0.33])
    length, hop = round((start_s + 0.1) * rate), round(rate * rng.uniform(0.004, 0.01))
    return SynthLine(rate, notes[::-1], length=length, filter=filter, hop=hop)


def draw_models(count):
    models = {}
    for place, draw in enumerate((compressor, phaser, paper_phaser, line)):
        for index in range(count):
            rng = np.random.default_rng([place, index])
            models[f"{draw.__name__}_{index}"] = model = draw(rng, index)
            if draw is not line:
                model.offset_samples = int(rng.integers(-9, 10))
    return models
