"""The designs that the compressor's fit tries, their parameters, and the model for each."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from allpole import design as filter_design
from allpole._core.operands import Namespace
from allpole.models.compressor._path import coefficients
from allpole.models.compressor._plain import PlainCompressor
from allpole.models.compressor._settings import NAMES, SETTINGS, TAP_COUNT, Settings

TAPS = tuple(f"tap{index}" for index in range(TAP_COUNT))
# Times and the shelf's corner are natural logarithms of seconds and hertz.
PARTS = {
    "core": ("threshold_db", "slope", "attack", "release", "makeup_db"),
    "average": ("average",),
    "knee": ("knee_db",),
    "mix": ("mix",),
    "lookahead": ("lookahead_samples",),
    "tone": ("highpass_hz", "shelf", "shelf_db", *TAPS),
    "slow": ("slow_attack", "slow_release", "slow_mix"),
}
LONGEST_LOOKAHEAD_S = 0.025

_TIMES = ("average", "attack", "release", "slow_attack", "slow_release")
_REFERENCE_HZ = 1000.0


class Design(NamedTuple):
    """A compressor's structure, and the values of the parts that it has.

    The model's output is compared with the wet signal `lead` samples earlier, which gives its
    taps room on both sides of the main one. `tap_penalty` weighs the taps' squared distance from
    a plain delay, and so keeps the response flat where the recording has no sound.
    """

    values: Mapping[str, float]
    detector: str = "paper"
    link: str = "none"
    lead: int = 0
    tap_penalty: float = 0.0
    cost: float = math.inf

    def has(self, part: str) -> bool:
        return PARTS[part][0] in self.values

    def changed(self, **values: float) -> "Design":
        """Set values, which adds the parts that they belong to."""
        return self._replace(values={**self.values, **values}, cost=math.inf)

    def without(self, part: str) -> "Design":
        kept = {name: value for name, value in self.values.items() if name not in PARTS[part]}
        return self._replace(values=kept, cost=math.inf)

    def with_tone_of(self, other: "Design") -> "Design":
        tone = {name: other.values[name] for name in PARTS["tone"] if other.has("tone")}
        return self.changed(**tone)._replace(lead=other.lead, tap_penalty=other.tap_penalty)


def to_settings(xp: Namespace, design: Design, p: Mapping[str, Any], *, inverted: bool) -> Settings:
    """Return the settings for a design's values `p`, all but the look-ahead."""
    ms = {name: 1000 * xp.exp(p[name]) if name in p else None for name in _TIMES}
    settings = Settings(
        "default",
        inverted,
        p["threshold_db"],
        1 / (1 - p["slope"]),
        ms["attack"],
        ms["release"],
        ms["average"],
        p["makeup_db"],
        p.get("slow_mix"),
        ms["slow_attack"],
        ms["slow_release"],
        knee_db=p.get("knee_db"),
        mix=p.get("mix"),
        detector=design.detector,
        link=design.link,
    )
    if not design.has("tone"):
        return settings
    return settings._replace(
        highpass_hz=p["highpass_hz"],
        shelf_hz=xp.exp(p["shelf"]),
        shelf_db=p["shelf_db"],
        taps=xp.stack([p[name] for name in TAPS]),
    )


def bounds(names: Iterable[str], sample_rate: float) -> np.ndarray:
    """Return a row of the parameters' lower limits, and one of their upper limits."""
    limits: dict[str, Any] = {
        "threshold_db": (-250, 250),
        "makeup_db": (-250, 250),
        "slope": (0, 0.999),  # Ratios of 1 to 1000.
        "knee_db": (0, 48),
        "mix": (0.01, 1),
        "lookahead_samples": (0, LONGEST_LOOKAHEAD_S * sample_rate),
        "highpass_hz": (0, sample_rate / 8),
        "shelf": np.log([sample_rate / 2000, sample_rate / 4]),
        "shelf_db": (-30, 30),
        "slow_mix": (0, 1),
    }
    # Below a quarter of a sample, a smoother follows at once and its time has no gradient.
    limits |= dict.fromkeys(_TIMES, np.log([0.25 / sample_rate, 20]))
    return np.array([limits.get(name, (-np.inf, np.inf)) for name in names], float).T


def flat_tone(sample_rate: float, lead: int) -> dict[str, float]:
    """Return the values of a tone stage that does nothing."""
    shelf = math.log(_reference_hz(sample_rate) / 2)
    return dict(zip(PARTS["tone"], [0, shelf, 0, *np.eye(TAP_COUNT)[lead]], strict=True))


def _reference_hz(sample_rate: float) -> float:
    return min(_REFERENCE_HZ, sample_rate / 8)


def decibels(gain: float) -> float:
    """Return the size of a gain in dB, finite even for zero."""
    return 20 * math.log10(max(abs(gain), 1e-12))


def to_model(design: Design, rate: float, form: str, *, inverted: bool) -> PlainCompressor:
    p = {name: np.float64(value) for name, value in design.values.items()}
    if design.has("slow") and p["attack"] + p["release"] > p["slow_attack"] + p["slow_release"]:
        for name in ("attack", "release"):
            p[name], p[f"slow_{name}"] = p[f"slow_{name}"], p[name]
        p["slow_mix"] = 1 - p["slow_mix"]
    if design.has("tone"):
        # The make-up takes all of the gain at the reference frequency.
        tone = coefficients(np, to_settings(np, design, p, inverted=False), rate, rate).tone
        b, a = filter_design.cascade(tone.values())
        response = filter_design.frequency_response(b, a, _reference_hz(rate), sample_rate=rate)
        p |= {name: p[name] / 10 ** (decibels(response) / 20) for name in TAPS}
        p["makeup_db"] += decibels(response)
    found = to_settings(np, design, p, inverted=inverted)._asdict()
    unused = {name: SETTINGS[name].start for name in NAMES[form]} | {"rms_ms": 0.0}
    found |= {name: np.array(value) for name, value in unused.items() if found[name] is None}
    found |= {"form": form, "lookahead_ms": 1000 * round(p.get("lookahead_samples", 0)) / rate}
    model = PlainCompressor(rate, Settings(**found))
    model.offset_samples = -design.lead
    return model
