"""The plot of a synth fit."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import signal

from allpole.fitting.synth._fit import SynthFit
from allpole.models.synth._line import stack_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WINDOW_S = 0.02
_MOST_FRAMES = 2000
_RANGE_DB = 100


def draw(figure: "Figure", recording: np.ndarray, fit: SynthFit) -> None:
    """Draw the recording, the synth with its cutoff, and each note's loss, on one time axis."""
    line = fit.model
    rate = line.sample_rate
    window = signal.get_window("hann", min(round(_WINDOW_S * rate), line.length))
    hop = max(math.ceil(len(window) / 8), line.length // _MOST_FRAMES)
    transform = signal.ShortTimeFFT(window, hop, rate)
    powers = [transform.spectrogram(audio) for audio in (recording, line().numpy())]
    loudest = powers[0].max()

    *pictures, errors = figure.subplots(3, sharex=True, height_ratios=(3, 3, 1))
    titles = ("Recording", f"Synth ({line.synth.filter}) and its cutoff")
    for axes, power, title in zip(pictures, powers, titles, strict=True):
        levels_db = 10 * np.log10(np.maximum(power[1:] / loudest, 10 ** (-_RANGE_DB / 10)))
        times_s = transform.t(line.length)
        axes.pcolormesh(
            times_s, transform.f[1:], levels_db, vmin=-_RANGE_DB, vmax=0, rasterized=True
        )
        axes.set(title=title, ylabel="Frequency, Hz", yscale="log", ylim=(transform.f[1], rate / 2))
    for note in line.notes:
        cutoff_hz = stack_curves(note, line.synth, round(note.duration_s * rate))[:, 0]
        times_s = note.start_s + np.arange(len(cutoff_hz)) * line.synth.hop / rate
        pictures[1].plot(times_s, cutoff_hz, color="tab:red", linewidth=1)
    starts_s, durations_s = np.array([(note.start_s, note.duration_s) for note in line.notes]).T
    errors.bar(starts_s, fit.note_mss, durations_s, align="edge", edgecolor="white", linewidth=0.5)
    errors.set(xlabel="Time, s", ylabel="MSS", xlim=(0, line.length / rate))
