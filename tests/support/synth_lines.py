"""Bass lines for the synth's tests: the paper's equations in plain NumPy, and another synth."""

import numpy as np
from scipy import signal

from allpole.models import LineNote, SynthLine

RATE = 16000
HOP = 80


def hertz(midi_pitch):
    return 440 * 2 ** ((midi_pitch - 69) / 12)


def cookbook_lowpass(cutoff_hz, q, rate):
    """Rows of b0, b1, b2, a1, a2."""
    angle = 2 * np.pi * np.asarray(cutoff_hz) / rate
    alpha, cos = np.sin(angle) / (2 * np.asarray(q)), np.cos(angle)
    terms = [(1 - cos) / 2, 1 - cos, (1 - cos) / 2, -2 * cos, 1 - alpha]
    return np.stack([term / (1 + alpha) for term in terms], -1)


def plain_note(rows, hop, rate, length, f0, duration_s, shape, decay, gain, drive, level, phase):
    n = np.arange(length)
    angle = 2 * np.pi * (n * f0 / rate + phase)
    partials = 12000 / (f0 * np.log10(f0))
    square = np.tanh(np.pi * partials * np.sin(angle) / 2)
    wave = (1 - shape / 2) * square * (1 + shape * np.cos(angle))
    x = np.append(gain * wave * np.maximum(1 - n / (duration_s * rate), 0) ** decay, [0, 0])
    b0, b1, b2, a1, a2 = (np.interp(n, hop * np.arange(len(rows)), column) for column in rows.T)
    y = np.zeros(length + 2)
    for i in n:
        y[i] = b0[i] * x[i] + b1[i] * x[i - 1] + b2[i] * x[i - 2]
        y[i] -= a1[i] * y[i - 1] + a2[i] * y[i - 2]
    return level * np.tanh(drive * y[:length])


def known_line():
    """A driven saw, a square out of tune, and a shape between, each with a sweep and a rest."""
    fall = np.exp(-np.arange(41) * HOP / RATE / 0.08)

    def note(*fields, first_hz, last_hz, q):
        curves = {"cutoff_hz": last_hz * (first_hz / last_hz) ** fall, "q": np.array([q])}
        return LineNote(*fields, curves)

    notes = [
        note(0.0, 0.2, 45.0, 0.3, 1.0, 0.5, 1.0, 1.5, 0.6, first_hz=3000, last_hz=500, q=5.0),
        note(0.25, 0.2, 52.3, 0.8, 0.0, 1.5, 0.5, 2.0, 0.8, first_hz=1500, last_hz=800, q=2.0),
        note(0.5, 0.2, 36.0, 0.1, 0.6, 1.0, 1.0, 2.5, 0.3, first_hz=2500, last_hz=300, q=7.0),
    ]
    return SynthLine(RATE, notes, length=12000, filter="lowpass", hop=HOP)


def foreign_cutoff_hz(time_s):
    return 400 * 2 ** (3 * np.exp(-time_s / 0.07))


def foreign_line(notes, rate, length_s):
    """Notes from an additive saw with four moving poles, which our synth cannot play exactly."""
    audio = np.zeros(round(length_s * rate))
    for start_s, duration_s, midi_pitch in notes:
        t = np.arange(round(duration_s * rate)) / rate
        cutoff_hz = foreign_cutoff_hz(t)
        note = np.zeros_like(t)
        for k in range(1, int(min(rate / 2, 6000) / hertz(midi_pitch))):
            partial_hz = k * hertz(midi_pitch)
            response = 1 / ((1 + 1j * partial_hz / cutoff_hz) ** 4 + 2.5)
            note += (response * np.exp(2j * np.pi * partial_hz * t)).imag / k
        fades = signal.windows.tukey(len(t), 0.004 / duration_s)
        audio[round(start_s * rate) :][: len(t)] = note * fades * np.exp(-t)
    return audio * 0.7 / np.abs(audio).max()


def sliding_line(notes, rate, shape, time_s):
    """An additive saw that slides into each note that overlaps the one before.

    Returns the audio, and the MIDI pitch at each sample, which is NaN in a rest.
    """
    t = np.arange(round((notes[-1][0] + notes[-1][1] + 0.05) * rate)) / rate
    pitch, age, last_end_s = np.full_like(t, np.nan), np.zeros_like(t), -1
    for start_s, duration_s, goal in notes:
        first = round(start_s * rate)
        since = t[first:] - start_s
        done = np.minimum(since / time_s, 1)
        if start_s >= last_end_s:
            pitch[first:], age[first:] = goal, since
        elif shape == "hertz":
            hz = hertz(pitch[first]) * (1 - done) + hertz(goal) * done
            pitch[first:] = 69 + 12 * np.log2(hz / 440)
        else:
            left = 1 - done if shape == "linear" else np.exp(-3 * since / time_s)
            pitch[first:] = goal + (pitch[first] - goal) * left
        last_end_s = start_s + duration_s
        pitch[round(last_end_s * rate) :] = np.nan
    hz, sounds = hertz(np.nan_to_num(pitch, nan=40)), np.isfinite(pitch)
    angle, cutoff_hz, audio = 2 * np.pi * np.cumsum(hz) / rate, foreign_cutoff_hz(age / 2), 0
    for k in range(1, int(0.4 * rate / hz.max())):
        audio = audio + (np.exp(1j * k * angle) / ((1 + 1j * k * hz / cutoff_hz) ** 4 + 2)).imag / k
    audio *= np.exp(-age) * signal.lfilter(np.ones(rate // 400), rate // 400, sounds)
    return audio * 0.7 / np.abs(audio).max(), pitch


def ladder_response(hz, cutoff_hz, feedback, stages):
    """A ladder of four poles, heard after `stages` of them. It oscillates at a feedback of 4."""
    stage = 1 + 1j * hz / cutoff_hz
    return stage ** (4 - stages) / (stage**4 + feedback)


def ladder_line(pitches, feedbacks, *, stages=4, cutoffs_hz=1200.0, step=1, rate=RATE):
    """A note every 0.2 s from an additive saw, or square at a `step` of 2, through that ladder.

    Returns the audio and the notes.
    """
    t, notes, parts = np.arange(round(0.15 * rate)) / rate, [], []
    for pitch, feedback, cutoff_hz in np.broadcast(pitches, feedbacks, cutoffs_hz):
        k = np.arange(1, int(rate / 2 / hertz(pitch)), step)
        gains = ladder_response(k * hertz(pitch), cutoff_hz, feedback, stages) / k
        note = (np.exp(2j * np.pi * hertz(pitch) * np.outer(t, k)) @ gains).imag
        notes.append((0.2 * len(parts), 0.15, pitch))
        parts.append(np.pad(note * signal.windows.tukey(len(t), 0.04), (0, round(0.05 * rate))))
    audio = np.concatenate(parts)
    return audio * 0.7 / np.abs(audio).max(), notes


def mismatched_slide(crossfade_s):
    """A slide at 0.1 s between two notes that agree in nothing."""
    first, second = (
        {"cutoff_hz": np.array([hz]), "q": np.array([q])} for hz, q in ((300.0, 1.0), (700.0, 3.0))
    )
    notes = [
        LineNote(0.0, 0.2, 69.0, 0.1, 1.0, 1.0, 1.0, 0.2, 2.0, first),
        LineNote(0.1, 0.1, 72.0, 0.7, 0.8, 0.5, 1.0, 0.4, 1.5, second, -3.0, 0.05, 3.0),
    ]
    return SynthLine(
        RATE, notes, length=RATE // 4, filter="lowpass", hop=HOP, crossfade_s=crossfade_s
    )


def click_db(audio, start_s):
    """How far the treble at a slide's start stands above the treble on either side."""
    treble = abs(signal.sosfilt(signal.butter(6, 6000, "highpass", fs=RATE, output="sos"), audio))
    edges = np.round((start_s + np.array([-0.07, 0, 0.015, 0.07])) * RATE).astype(int)
    before, during, after, _ = np.maximum.reduceat(treble, edges)
    return 20 * np.log10(during / max(before, after))
