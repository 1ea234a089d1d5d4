"""The designs that the compressor's fit tries, their vectors, and the model for each."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from allpole import design as filter_design
from allpole._core.operands import Namespace
from allpole.models.compressor._path import coefficients
from allpole.models.compressor._plain import PlainCompressor
from allpole.models.compressor._settings import NAMES, SETTINGS, Settings

SEARCHED = {name: each.search for name, each in SETTINGS.items() if each.search}
PARTS = {
    own.part: [name for name, each in SEARCHED.items() if each.part == own.part]
    for own in SEARCHED.values()
}

_REFERENCE_HZ = 1000.0
# From a setting to its entry in the fit's vector, and back.
_SCALES: dict[str, tuple[Callable[[Any], Any], Callable[[Namespace, Any], Any]]] = {
    "linear": (np.asarray, lambda _, entry: entry),
    "log": (np.log, lambda xp, entry: xp.exp(entry)),
    "slope": (lambda ratio: 1 - 1 / ratio, lambda _, slope: 1 / (1 - slope)),
}


class Design(NamedTuple):
    """A compressor's structure, and the settings of the parts that it has.

    The model's output is compared with the wet signal `lead` samples earlier, which gives its
    taps room on both sides of the main one. `tap_penalty` weighs the taps' squared distance from
    a plain delay, and so keeps the response flat where the recording has no sound.
    """

    values: Mapping[str, Any]
    detector: str = "paper"
    link: str = "none"
    lead: int = 0
    tap_penalty: float = 0.0
    cost: float = math.inf

    @classmethod
    def of(cls, model: PlainCompressor) -> "Design":
        """Return a model's design, without the parts that do nothing."""
        values = {name: value for name, value in model.settings().items() if name in SEARCHED}
        design = cls(values, model.detector, model.link)
        idle = [part for part in ("slow", "average") if not values.get(PARTS[part][0])]
        return functools.reduce(cls.without, idle, design).with_parts(
            *["average"] * (model.detector == "paper")
        )

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: np.array(value, float) for name, value in self.values.items()}

    def has(self, part: str) -> bool:
        return PARTS[part][0] in self.values

    def changed(self, **values: Any) -> "Design":
        """Set values, which adds the parts that they belong to."""
        return self._replace(values={**self.values, **values}, cost=math.inf)

    def with_parts(self, *parts: str) -> "Design":
        """Add those of these parts that it lacks, at their first values."""
        names = (name for part in parts if not self.has(part) for name in PARTS[part])
        return self.changed(**{name: SEARCHED[name].first for name in names})

    def without(self, part: str) -> "Design":
        kept = {name: value for name, value in self.values.items() if name not in PARTS[part]}
        if part == "slow" and self.values.get("slow_mix", 0) > 0.5:  # The larger share stays.
            kept |= {name: self.values[f"slow_{name}"] for name in ("attack_ms", "release_ms")}
        design = self._replace(values=kept, cost=math.inf)
        if (part, self.detector) == ("average", "envelope"):
            return design._replace(detector="peak")  # The root of a square is the magnitude.
        return design._replace(lead=0) if part == "tone" else design

    def with_tone_of(self, other: "Design") -> "Design":
        tone = {name: other.values[name] for name in PARTS["tone"] if other.has("tone")}
        return self.changed(**tone)._replace(lead=other.lead, tap_penalty=other.tap_penalty)


class Vector:
    """Lays some of a design's settings end to end, each on the scale on which the fit moves it."""

    def __init__(self, design: Design, free: Sequence[str], sample_rate: float) -> None:
        self._design, self.places = design, {}
        rows: list[np.ndarray] = []
        for name in free:
            value, to_entry = np.ravel(design.values[name]), _SCALES[SEARCHED[name].scale][0]
            self.places[name] = range(len(rows), len(rows) + value.size)
            limits = _limits(name, sample_rate)
            rows += [to_entry(np.array([np.clip(each, *limits), *limits])) for each in value]
        self.start, self.lower, self.upper = np.reshape(rows, (-1, 3)).T

    def values(self, xp: Namespace, entries: Any) -> dict[str, Any]:
        """Return all of the design's settings at a point."""
        values: dict[str, Any] = self._design.arrays
        for name, places in self.places.items():
            own = [_SCALES[SEARCHED[name].scale][1](xp, entries[place]) for place in places]
            values[name] = xp.stack(own) if SETTINGS[name].longest else own[0]
        return values


def _limits(name: str, sample_rate: float) -> tuple[float, float]:
    search, unit = SEARCHED[name], SETTINGS[name].unit
    if unit == "Hz":
        return min(search.least, sample_rate / 8), min(search.most, sample_rate / 4)
    if (unit, search.scale) == ("ms", "log"):
        # Below a quarter of a sample, a smoother follows at once and its time has no gradient.
        return 250 / sample_rate, search.most
    return search.least, search.most


def to_settings(design: Design, values: Mapping[str, Any], *, inverted: bool) -> Settings:
    return Settings("default", inverted, **values, detector=design.detector, link=design.link)


def with_flat_tone(design: Design, sample_rate: float, lead: int) -> Design:
    """Add a tone stage that does nothing but delay by `lead` samples."""
    flat = design.without("tone").with_parts("tone")._replace(lead=lead)
    taps = np.roll(flat.values["taps"], lead)
    return flat.changed(taps=taps, shelf_hz=_reference_hz(sample_rate) / 2)


def _reference_hz(sample_rate: float) -> float:
    return min(_REFERENCE_HZ, sample_rate / 8)


def decibels(gain: float) -> float:
    """Return the size of a gain in dB, finite even for zero."""
    return 20 * math.log10(max(abs(gain), 1e-12))


def in_whole_samples(time_ms: float, sample_rate: float) -> float:
    return 1000 * round(float(time_ms) * sample_rate / 1000) / sample_rate


def to_model(design: Design, rate: float, form: str, *, inverted: bool) -> PlainCompressor:
    p = design.arrays
    times = "attack_ms", "release_ms"
    if design.has("slow") and math.prod(p[n] / p[f"slow_{n}"] for n in times) > 1:
        for name in times:
            p[name], p[f"slow_{name}"] = p[f"slow_{name}"], p[name]
        p["slow_mix"] = 1 - p["slow_mix"]
    if design.has("tone"):
        # The make-up takes all of the gain at the reference frequency.
        tone = coefficients(np, to_settings(design, p, inverted=False), rate, rate).tone
        b, a = filter_design.cascade(tone.values())
        response = filter_design.frequency_response(b, a, _reference_hz(rate), sample_rate=rate)
        p["taps"] /= 10 ** (decibels(response) / 20)
        p["makeup_db"] += decibels(response)
    unused = {name: np.array(SETTINGS[name].start) for name in NAMES[form]} | {
        "rms_ms": np.array(0.0)
    }
    settings = to_settings(design, unused | p, inverted=inverted)
    lookahead_ms = in_whole_samples(settings.lookahead_ms, rate)
    model = PlainCompressor(rate, settings._replace(form=form, lookahead_ms=lookahead_ms))
    model.offset_samples = -design.lead
    return model
