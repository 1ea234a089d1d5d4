"""Test signals to play through a device. The same arguments always give the same signal."""

import numpy as np
from scipy import fft

_PEAK = 10 ** (-1 / 20)
_EDGE_S, _FADE_S = 0.25, 0.002  # The silence at each end leaves room for a latency.
_BAND_HZ = (40.0, 16000.0)

_ROUNDS = 4
_RAMP_S, _RAMP_DB = 2.0, (-72.0, 0.0)
# Loud and quiet in turn. The short steps show the attack, and the long quiet ones the release.
_STEPS_S = (0.3, 0.9, 0.05, 0.15, 0.4, 0.1, 0.15, 0.4, 0.6, 0.25, 0.1, 0.6)
_LOUD_DB, _QUIET_DB = (-24.0, 0.0), (-60.0, -24.0)
_TONES_HZ = (80.0, 2500.0)
_BASS_HZ, _BASS_EVERY = (250.0, 40.0), 3
_NOISE_IN_A_TONE = 0.1
_BEAT_S = 0.25

_PHASER_S, _PHASER_PEAK = 29.0, 0.35  # A pedal distorts before an interface does.


def compressor_probe(sample_rate: float, channels: int) -> np.ndarray:
    """Return `(channels, T)` rounds of a slow rise and then steps, at every level.

    Tones and noise take turns, since their peaks and RMS differ, which tells the detectors apart.
    Every third loud step is a falling bass note, which shows a filter in the side chain. The
    channels differ from each other, which shows their link.
    """
    rows = []
    for rng in map(np.random.default_rng, range(channels)):
        pieces = []
        for turn in range(_ROUNDS):
            rise_db = np.linspace(*_RAMP_DB, round(_RAMP_S * sample_rate))
            pieces.append(_sound(rng, len(rise_db), sample_rate) * 10 ** (rise_db / 20))
            for index, seconds in enumerate(_STEPS_S):
                level_db = rng.uniform(*(_QUIET_DB if index % 2 else _LOUD_DB))
                is_bass = index % (2 * _BASS_EVERY) == 2 * (turn % _BASS_EVERY)
                sound = _sound(rng, round(seconds * sample_rate), sample_rate, is_bass)
                pieces.append(sound * 10 ** (level_db / 20))
        rows.append(_framed([_faded(piece, sample_rate) for piece in pieces], sample_rate))
    return _PEAK * np.stack(rows)


def bass_and_drums(sample_rate: float) -> np.ndarray:
    """Return a few seconds of drums and then of bass notes. The loudest are like a sine at 0 dB."""
    seconds, rng = np.arange(round(_BEAT_S * sample_rate)) / sample_rate, np.random.default_rng(0)
    noise = rng.standard_normal(seconds.size) / np.sqrt(2)
    kick = np.sin(2 * np.pi * (55 * seconds + 1.5 * -np.expm1(-seconds / 0.03)))
    notes = [np.sin(2 * np.pi * hz * seconds) * np.exp(-seconds / 0.5) for hz in (55, 110, 82, 165)]
    hits = [each * np.exp(-seconds / 0.06) for each in (kick, 0.2 * noise, 0.6 * noise, 0 * noise)]
    return np.concatenate([*hits, *hits, *hits, *notes])


def phaser_probe(sample_rate: float, channels: int) -> np.ndarray:
    """Return `(channels, T)` steady pink noise, which shows every notch at every moment.

    The channels differ from each other, which shows the input that feeds each output.
    """
    samples, rngs = round(_PHASER_S * sample_rate), map(np.random.default_rng, range(channels))
    rows = [_faded(_pink_noise(rng, samples, sample_rate), sample_rate) for rng in rngs]
    return _PHASER_PEAK * np.stack([_framed([row], sample_rate) for row in rows])


def _sound(
    rng: np.random.Generator, samples: int, sample_rate: float, is_bass: bool = False
) -> np.ndarray:
    """Return noise or a tone, with a peak of 1. Some noise in the tone keeps it from repeating."""
    is_tone = rng.random() < 0.6 or is_bass
    hz = np.full(samples, np.exp(rng.uniform(*np.log(_TONES_HZ))))
    hz = np.geomspace(*_BASS_HZ, samples) if is_bass else hz
    noise = _pink_noise(rng.spawn(1)[0], samples, sample_rate)
    tone = np.sin(2 * np.pi * np.minimum(hz / sample_rate, 0.3).cumsum())
    return (1 - _NOISE_IN_A_TONE) * tone + _NOISE_IN_A_TONE * noise if is_tone else noise


def _pink_noise(rng: np.random.Generator, samples: int, sample_rate: float) -> np.ndarray:
    hz = fft.rfftfreq(samples, 1 / sample_rate)
    in_band = (hz >= _BAND_HZ[0]) & (hz <= min(_BAND_HZ[1], 0.42 * sample_rate))
    sizes = in_band / np.sqrt(np.maximum(hz, _BAND_HZ[0]))
    noise = fft.irfft(sizes * np.exp(2j * np.pi * rng.random(hz.size)), samples)
    return noise / abs(noise).max()


def _faded(piece: np.ndarray, sample_rate: float) -> np.ndarray:
    places = np.arange(len(piece))
    return piece * np.minimum(np.minimum(places, places[::-1]) / (_FADE_S * sample_rate), 1)


def _framed(pieces: list[np.ndarray], sample_rate: float) -> np.ndarray:
    return np.pad(np.concatenate(pieces), round(_EDGE_S * sample_rate))
